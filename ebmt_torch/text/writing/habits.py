"""What a translation memory does with numbers and starred words, which it does not always copy.

The *memory* is the training corpus. From English to French, 2.5 becomes 2,5 before a unit, but not
after "Python". `*path*` is a name to copy, and `*not*` an emphasised word to translate. Each pair
of the memory votes +1 for changing or -1 for copying, in the contexts that it shows.

So "about 2.5 km / environ 2,5 km" adds 1 to three contexts: "about<" for the word before, ">km" for
the word after, and "plain" as the word before has no capital (else it is "named"). For a new
number, the first of its contexts whose votes are not 0 decides. A `Sentence`'s `surfaces` are its
tokens as they are written.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import regex
from babel.numbers import get_decimal_symbol, get_group_symbol

from ebmt_torch.text.language_codes import locale_of
from ebmt_torch.text.literals import SIGNS
from ebmt_torch.text.sentence import Sentence

ANY_STARRED_WORD = "*"  # the key in `Habits.changes` for the starred words with none of their own

# A number with a point or a comma, between its neighbours. "about 2.5 km" gives three groups.
_NUMBER_IN_CONTEXT = regex.compile(
    r"(?:(\S+) )?(?<![\w.,])(\d+(?:[.,]\d+)+)(?![\w]|[.,]\d) ?(\w+|\S?)"
)
_SIGN_OF_NUMBER = regex.compile(r"\d[.,]\d")  # 2.5; it spares most lines the search above
_STARRED = regex.compile(r"(?<![\w*])\*[A-Za-z]+\*(?![\w*])")  # *not*
_SEPARATOR = r"([ \u00a0\u202f.,'’]?)"  # what parts the thousands of 1'500, if anything does


def number_symbols(code: str) -> tuple[str, str]:
    """The decimal and the grouping symbol of a language."""
    locale = locale_of(code)
    if locale is None:
        return ".", ","
    return get_decimal_symbol(locale), get_group_symbol(locale)


class _Number(NamedTuple):
    """1,500.25 has the groups 1 and 500, and the decimals 25."""

    groups: list[str]
    decimals: str


def _parsed(number: str, symbols: Sequence[str]) -> _Number | None:
    """Take a number apart. Gives None for a version, a time or the like."""
    decimal_symbol, group_symbol = symbols
    whole, _, decimals = number.partition(decimal_symbol)
    groups = whole.split(" " if group_symbol.isspace() else group_symbol)
    if not all(group.isdigit() for group in groups):
        return None
    if decimals and not decimals.isdigit():
        return None
    if len(groups) > 1:
        is_in_threes = len(groups[0]) <= 3 and all(len(group) == 3 for group in groups[1:])
        if not is_in_threes:
            return None
    return _Number(groups, decimals)


def _contexts(before: str, after: str) -> list[str]:
    """The contexts of a decimal number between two words, the most telling first.

    >>> _contexts("Python", "or")
    ['python<', '>or', 'named']
    """
    left = f"{before.lower()}<"
    right = f">{after.lower()}"
    general = "named" if before[:1].isupper() else "plain"
    if after == "%":
        return [right, left, general]
    return [left, right, general]


@dataclass
class Habits:
    """How a memory writes its numbers, and whether it translates starred words."""

    source_symbols: Sequence[str] = (".", ",")  # the decimal symbol, and the grouping one
    target_symbols: Sequence[str] = (".", ",")
    # By a number's context or a starred word: how much oftener it is changed than copied.
    changes: dict[str, int] = field(default_factory=dict)

    @staticmethod
    def learn(pairs: Iterable[tuple[str, str]], source: str, target: str) -> "Habits":
        """Learn from pairs of texts. `source` and `target` are the codes of their languages."""
        source_symbols = number_symbols(source)
        source_decimal, _ = source_symbols
        target_decimal, target_group = number_symbols(target)
        changes = Counter[str]()
        separators = Counter[str]()  # of thousands, in the translations
        for text, translation in pairs:
            if "*" in text:
                for starred in _STARRED.findall(text):
                    vote = -1 if starred in translation else 1
                    changes[starred] += vote
                    changes[ANY_STARRED_WORD] += vote
            if not _SIGN_OF_NUMBER.search(text):
                continue
            for before, number, after in _NUMBER_IN_CONTEXT.findall(text):
                parsed = _parsed(number, source_symbols)
                if parsed is None:
                    continue
                if len(parsed.groups) > 1:
                    regrouped = regex.search(_SEPARATOR.join(parsed.groups), translation)
                    if regrouped:
                        separators[regrouped[1]] += 1
                        continue
                if parsed.decimals and target_decimal != source_decimal:
                    changed = f"{parsed.groups[-1]}{target_decimal}{parsed.decimals}"
                    vote = int(changed in translation) - int(number in translation)
                    changes.update(dict.fromkeys(_contexts(before, after), vote))

        if separators:
            target_group, _ = separators.most_common(1)[0]
        else:
            target_group = target_group.replace("\u202f", "\u00a0")  # the usual no-break space
        decided = {key: votes for key, votes in changes.items() if votes != 0}
        return Habits(source_symbols, (target_decimal, target_group), decided)

    def is_emphasis(self, starred: str) -> bool:
        """Whether the word of `*word*` is to be translated."""
        votes_of_all = self.changes.get(ANY_STARRED_WORD, 1)
        return starred[1:-1].isalpha() and self.changes.get(starred, votes_of_all) > 0

    def _is_copied(self, source: Sentence, position: int) -> bool:
        """Whether the decimal number at this position stays as it is, as a version does."""
        before = source.surfaces[position - 1] if position > 0 and source.spaced[position] else ""
        after = source.surfaces[position + 1] if position + 1 < len(source) else ""
        contexts = _contexts(before, after)
        for context in contexts:
            votes = self.changes.get(context, 0)
            if votes != 0:
                return votes < 0
        return "named" in contexts or before == "version"

    def number(self, source: Sentence, position: int) -> str:
        """The source's number at this position, in the target's form."""
        typed = source.surfaces[position]
        unsigned = typed.lstrip(SIGNS)
        sign = typed.removesuffix(unsigned)
        source_decimal, _ = self.source_symbols
        if unsigned.startswith(source_decimal):  # .5, which few languages write so
            unsigned = f"0{unsigned}"
        parsed = _parsed(unsigned, self.source_symbols)
        if parsed is None:
            return sign + unsigned
        target_decimal, target_group = self.target_symbols
        whole = sign + target_group.join(parsed.groups)
        if not parsed.decimals:
            return whole
        if len(parsed.groups) == 1 and self._is_copied(source, position):
            return typed
        return whole + target_decimal + parsed.decimals
