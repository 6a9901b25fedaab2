"""The entries of software catalogues, and the store of those that a model has learned.

An entry is more than a pair of lines. It may have a context, which tells two equal sources apart,
and a translation for each plural form of its language. Forms are numbered from 0, and a rule such
as `n != 1` says which form serves which number.
"""

import gettext
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import regex

from ebmt_torch.catalogues.messages.accelerators import pair_without_keys
from ebmt_torch.catalogues.messages.branches import choices
from ebmt_torch.catalogues.messages.placeholders import Argument, Format
from ebmt_torch.errors import EbmtError
from ebmt_torch.text.literals import split_literals

_NUMBERS = range(1001)  # those that msgfmt tries
_MANY = 5  # a form that serves this many of them must show the number
_WORD = regex.compile(r"(?<![%\w{(])\p{L}[\p{L}\p{M}]*")  # in `%d files`: files, but not d
_STEM_LETTERS = 3  # the forms of one word start with this many of the same letters


@lru_cache(maxsize=64)
def numbers_by_form(rule: str, count: int) -> list[list[int]]:
    """List the numbers up to 1000 that each of `count` forms serves.

    `rule` is the C expression of a Plural-Forms header. With none, the first form is for 1.

    >>> numbers_by_form("n > 1", 2)[0]
    [0, 1]
    """
    default_rule = "n != 1" if count > 1 else "0"
    try:
        choose_form = gettext.c2py(rule or default_rule)
        form_of = [choose_form(number) for number in _NUMBERS]
    except (ValueError, ArithmeticError):
        raise EbmtError(f"its Plural-Forms header has a rule that is not valid: {rule}") from None
    served = []
    for form in range(count):
        served.append([number for number in _NUMBERS if form_of[number] == form])
    return served


def _without_positions(arguments: set[Argument]) -> set[Argument]:
    return {Argument(0, argument.placeholder) for argument in arguments}


@dataclass(frozen=True)
class Entry:
    """One message of a catalogue, with its translations."""

    source: str
    targets: Sequence[str] = ("",)  # one for each plural form; empty ones are to be filled
    context: str = ""
    plural: str = ""  # the plural of the source, if the message depends on a number
    rule: str = ""  # gives the form for a number n
    flags: Sequence[str] = ()  # these name the kind of its placeholders, as `c-format` does

    @property
    def format(self) -> Format:
        """The way in which its placeholders are written."""
        return Format(tuple(self.flags))

    def numbers(self, form: int) -> list[int]:
        """List the numbers that a form serves."""
        return numbers_by_form(self.rule, len(self.targets))[form]

    def source_of(self, form: int) -> str:
        """Give the text that a form translates: the source's singular, or its plural.

        Russian's form for 1 also serves 21 and 31. It can translate "%d file", but not "a file".
        """
        if not self.plural:
            return self.source
        numbers = self.numbers(form)
        syntax = self.format
        singular_shows_number = syntax.arguments(self.source) == syntax.arguments(self.plural)
        is_form_for_one = 1 in numbers and 2 not in numbers
        if is_form_for_one and (singular_shows_number or len(numbers) < _MANY):
            return self.source
        return self.plural

    def form_like(self, other: "Entry", form: int) -> int:
        """Give this entry's form that serves most of the numbers of another entry's form."""
        if self.rule == other.rule and len(self.targets) == len(other.targets):
            return form
        wanted = set(other.numbers(form))
        forms = range(len(self.targets))
        overlaps = [len(wanted.intersection(self.numbers(candidate))) for candidate in forms]
        if not wanted:  # a form for fractions, say
            return len(self.targets) - 1
        return overlaps.index(max(overlaps))

    def fault(self, form: int, text: str) -> str | None:
        """Say why a program could not use `text` as this form, or give None if it could.

        >>> Entry("Open %s", flags=["c-format"]).fault(0, "Ouvrir")
        'lacks %s'
        """
        syntax = self.format
        source = self.source_of(form)
        required = syntax.arguments(source)
        given = syntax.arguments(text)
        allowed = required
        may_omit = False
        if self.plural:
            allowed = required | syntax.arguments(self.plural)
            may_omit = len(self.numbers(form)) < _MANY  # "one file" will do for "%d file"
        if not syntax.known_flags:  # they may be a date's, whose order is free
            required = _without_positions(required)
            given = _without_positions(given)
            allowed = _without_positions(allowed)

        source_choices = choices(source)
        if source_choices:
            return None if len(choices(text)) == len(source_choices) else "has other branches"

        extra = [argument.placeholder for argument in given - allowed]
        extra += syntax.strays(text) - syntax.strays(source)
        if extra:
            return f"has a {min(extra)} that its source lacks"
        lost = required - given
        if lost and not may_omit:
            return f"lacks {min(lost).placeholder}"
        starts_alike = source.startswith("\n") == text.startswith("\n")
        ends_alike = source.endswith("\n") == text.endswith("\n")
        return None if starts_alike and ends_alike else "has other outer line breaks"


@dataclass(frozen=True)
class Outcome:
    """The result of translating one entry."""

    texts: Sequence[str]  # one for each form
    fault: str | None = None  # why there are none
    doubts: Sequence[str] = ()  # why they may not say what the source says

    @property
    def comments(self) -> list[str]:
        """The doubts, as notes for whoever reviews the file."""
        return [f"ebmt-torch: this translation {doubt}" for doubt in self.doubts]


class _Inflection(NamedTuple):
    """A word that changes with the number, as one entry shows it."""

    entry: Entry
    words: tuple[str, ...]  # the word in each of the entry's forms


def _inflections_of(entry: Entry) -> Iterator[_Inflection]:
    """Compare an entry's forms word by word, and give the words that only change their ending."""
    if len(entry.targets) < 2:
        return
    forms = [_WORD.findall(target) for target in entry.targets]
    if any(len(words) != len(forms[0]) for words in forms):
        return
    for position in range(len(forms[0])):
        variants = tuple(words[position] for words in forms)
        stems = {word[:_STEM_LETTERS] for word in variants}
        if len(set(variants)) > 1 and len(stems) == 1:
            yield _Inflection(entry, variants)


def _flat(source: str) -> str:
    """Put a text on one line, with single spaces."""
    return " ".join(source.split())


def _identity(entry: Entry) -> tuple[str, str, str]:
    """Two entries that agree in these are translations of the same message."""
    return entry.source, entry.context, entry.plural


@dataclass
class Entries:
    """The catalogue entries of a memory."""

    stored: dict[str, list[Entry]] = field(default_factory=dict)  # by source, on one line
    markers: str = ""  # the characters that mark their accelerator keys, as & does in `&Save`

    def keep(self, entries: Iterable[Entry]) -> None:
        """Store entries whose markers are known already."""
        for entry in entries:
            self.stored.setdefault(_flat(entry.source), []).append(entry)
        self.__dict__.pop("_inflections", None)  # the cached property is out of date

    def add(self, entries: Sequence[Entry]) -> None:
        """Store entries, and note the markers that they use."""
        self.keep(entries)
        for entry in entries:
            marker = pair_without_keys(entry.source, entry.targets[0]).marker
            if marker not in self.markers:
                self.markers += marker

    def overrule(self, sources: Iterable[str], entries: Sequence[Entry]) -> None:
        """Make way for new pairs with these `sources`, some of which come with `entries`.

        A new entry replaces those with the same context. A plain pair replaces those of any.
        """
        new_identities = {_identity(entry) for entry in entries}
        entry_sources = {_flat(entry.source) for entry in entries}
        pair_sources = {_flat(source) for source in sources}
        for source in pair_sources - entry_sources:
            self.stored.pop(source, None)
        for source in entry_sources & set(self.stored):
            older = self.stored[source]
            self.stored[source] = [old for old in older if _identity(old) not in new_identities]
        self.add(entries)

    def behind(self, sources: Container[str], clean: Callable[[str], str]) -> list[Entry]:
        """List the entries that gave pairs with these sources.

        The source of a pair has lost its accelerator key, and has gone through `clean`.
        """
        matching = []
        for entry in self._all():
            pair = pair_without_keys(entry.source_of(0), entry.targets[0])
            if clean(pair.source) in sources:
                matching.append(entry)
        return matching

    def find(self, wanted: Entry) -> list[str] | None:
        """Give a stored translation for each form of an entry, if its source is known.

        Entries with its context come first, then those with no context, and then any. Among
        those, the commonest translation wins, and then the latest.
        """
        matching = [
            entry
            for entry in self.stored.get(_flat(wanted.source), [])
            if entry.source == wanted.source and entry.plural == wanted.plural
        ]
        if not matching:
            return None
        candidates = [entry for entry in matching if entry.context == wanted.context]
        if not candidates:
            candidates = [entry for entry in matching if not entry.context]
        if not candidates:
            candidates = matching
        uses = Counter(tuple(entry.targets) for entry in candidates)
        best = max(reversed(candidates), key=lambda entry: uses[tuple(entry.targets)])
        return [best.targets[best.form_like(wanted, form)] for form in range(len(wanted.targets))]

    def inflected(self, text: str, wanted: Entry, form: int) -> str:
        """Put the words of a translation into a plural form, where the memory shows how."""

        def inflect(word: regex.Match[str]) -> str:
            inflection = self._inflections.get(word[0])
            if inflection is None:
                return word[0]
            return inflection.words[inflection.entry.form_like(wanted, form)]

        pieces = []
        for piece, literal_kind in split_literals(text):
            pieces.append(piece if literal_kind else _WORD.sub(inflect, piece))
        return "".join(pieces)

    def _all(self) -> Iterator[Entry]:
        for entries in self.stored.values():
            yield from entries

    @cached_property
    def _inflections(self) -> dict[str, _Inflection]:
        """The words that change with the number, by any of their forms."""
        by_word = {}
        for entry in self._all():
            for inflection in _inflections_of(entry):
                for word in inflection.words:
                    by_word[word] = inflection
        return by_word
