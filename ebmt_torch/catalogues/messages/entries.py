"""The entries of catalogues, with what a pair of lines lacks: a context, plural forms, breaks."""

import gettext
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import regex

from ebmt_torch.catalogues.messages.accelerators import pair_without_keys
from ebmt_torch.catalogues.messages.branches import choices
from ebmt_torch.catalogues.messages.placeholders import Format
from ebmt_torch.errors import EbmtError
from ebmt_torch.text.literals import split_literals

_NUMBERS = range(1001)  # those that msgfmt tries
_MANY = 5  # a form that serves this many of them must show the number
_WORD = regex.compile(r"(?<![%\w{(])\p{L}[\p{L}\p{M}]*")


@lru_cache(maxsize=64)
def numbers_by_form(rule: str, count: int) -> list[list[int]]:
    """`rule` is the C expression of a Plural-Forms header. With none, the first form is for 1."""
    try:
        choose = gettext.c2py(rule or ("n != 1" if count > 1 else "0"))
        forms = list(map(choose, _NUMBERS))
    except (ValueError, ArithmeticError):
        raise EbmtError(f"its Plural-Forms header has a rule that is not valid: {rule}") from None
    return [[n for n in _NUMBERS if forms[n] == form] for form in range(count)]


@dataclass(frozen=True)
class Entry:
    """One message of a catalogue, with its translations."""

    source: str
    targets: Sequence[str] = ("",)  # one for each plural form; empty ones are to be filled
    context: str = ""
    plural: str = ""  # the source's
    rule: str = ""
    flags: Sequence[str] = ()

    @property
    def format(self) -> Format:
        return Format(tuple(self.flags))

    def numbers(self, form: int) -> list[int]:
        return numbers_by_form(self.rule, len(self.targets))[form]

    def source_of(self, form: int) -> str:
        """The singular serves only 1; and 21 too, if it shows the number."""
        if not self.plural:
            return self.source
        numbers = self.numbers(form)
        arguments = self.format.arguments
        shows_it = arguments(self.source) == arguments(self.plural)
        is_singular = 1 in numbers and 2 not in numbers and (shows_it or len(numbers) < _MANY)
        return self.source if is_singular else self.plural

    def form_like(self, other: "Entry", form: int) -> int:
        """The own form that serves the numbers of another entry's form."""
        if (self.rule, len(self.targets)) == (other.rule, len(other.targets)):
            return form
        wanted = set(other.numbers(form))
        shared = [len(wanted.intersection(self.numbers(x))) for x in range(len(self.targets))]
        return shared.index(max(shared)) if wanted else len(shared) - 1

    def fault(self, form: int, text: str) -> str | None:
        """Why a program could not use this translation."""
        own = self.format
        source = self.source_of(form)
        wanted = own.arguments(source)
        given = own.arguments(text)
        may_omit = bool(self.plural) and len(self.numbers(form)) < _MANY
        allowed = own.arguments(self.plural) | wanted if self.plural else wanted
        if not own.names:  # perhaps a date's, whose order is free
            wanted, given, allowed = ({(0, x) for _, x in y} for y in (wanted, given, allowed))
        if choices(source):
            return None if len(choices(text)) == len(choices(source)) else "has other branches"
        if extra := [x for _, x in given - allowed] + list(own.strays(text) - own.strays(source)):
            return f"has a {min(extra)} that its source lacks"
        if (lost := wanted - given) and not may_omit:
            return f"lacks {min(lost)[1]}"
        ends = [(x.startswith("\n"), x.endswith("\n")) for x in (source, text)]
        return "has other outer line breaks" if ends[0] != ends[1] else None


@dataclass(frozen=True)
class Outcome:
    """The result of translating one entry."""

    texts: Sequence[str]  # one for each form
    fault: str | None = None  # why there are none
    doubts: Sequence[str] = ()  # why they may not say what the source says

    @property
    def comments(self) -> list[str]:
        return [f"ebmt-torch: this translation {doubt}" for doubt in self.doubts]


def _flat(source: str) -> str:
    return " ".join(source.split())


@dataclass
class Entries:
    """The catalogue entries of a memory, by their source."""

    stored: dict[str, list[Entry]] = field(default_factory=dict)
    markers: str = ""  # of their accelerator keys

    def keep(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self.stored.setdefault(_flat(entry.source), []).append(entry)
        vars(self).pop("_inflections", None)

    def add(self, entries: Sequence[Entry]) -> None:
        self.keep(entries)
        for entry in entries:
            marker = pair_without_keys(entry.source, entry.targets[0])[2]
            self.markers += marker * (marker not in self.markers)

    def overrule(self, sources: Iterable[str], entries: Sequence[Entry]) -> None:
        """A new entry replaces those of its own context, and a plain pair those of all."""
        new = {(x.source, x.context, x.plural) for x in entries}
        with_entry = {_flat(x.source) for x in entries}
        for source in set(map(_flat, sources)) - with_entry:
            self.stored.pop(source, None)
        for source in with_entry & set(self.stored):
            older = self.stored[source]
            self.stored[source] = [x for x in older if (x.source, x.context, x.plural) not in new]
        self.add(entries)

    def behind(self, sources: Container[str], clean: Callable[[str], str]) -> list[Entry]:
        """The entries that gave pairs with these sources, which are cleaned and have no keys."""
        return [
            entry
            for entries in self.stored.values()
            for entry in entries
            if clean(pair_without_keys(entry.source_of(0), entry.targets[0])[0]) in sources
        ]

    def find(self, wanted: Entry) -> list[str] | None:
        """The commonest, then the latest, of those with its context; or else of those with none."""
        found = self.stored.get(_flat(wanted.source), [])
        found = [x for x in found if (x.source, x.plural) == (wanted.source, wanted.plural)]
        own = [x for x in found if x.context == wanted.context]
        if not (found := own or [x for x in found if not x.context] or found):
            return None
        uses = Counter(tuple(x.targets) for x in found)
        best = max(reversed(found), key=lambda x: uses[tuple(x.targets)])
        return [best.targets[best.form_like(wanted, x)] for x in range(len(wanted.targets))]

    @cached_property
    def _inflections(self) -> dict[str, tuple[Entry, tuple[str, ...]]]:
        """By each word that changes with the number: an entry, and the word in each form."""
        found: dict[str, tuple[Entry, tuple[str, ...]]] = {}
        for entry in (x for entries in self.stored.values() for x in entries if x.targets[1:]):
            forms = [_WORD.findall(text) for text in entry.targets]
            for words in zip(*forms, strict=True) if len(set(map(len, forms))) == 1 else ():
                if len(set(words)) > 1 and len({word[:3] for word in words}) == 1:
                    found |= dict.fromkeys(words, (entry, words))
        return found

    def inflected(self, text: str, wanted: Entry, form: int) -> str:
        """With the words whose forms the memory shows in the form for these numbers."""

        def inflect(word: regex.Match[str]) -> str:
            if word[0] not in self._inflections:
                return word[0]
            entry, words = self._inflections[word[0]]
            return words[entry.form_like(wanted, form)]

        pieces = split_literals(text)
        return "".join(x if kind else _WORD.sub(inflect, x) for x, kind in pieces)
