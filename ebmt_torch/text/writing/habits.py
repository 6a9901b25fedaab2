"""What a memory does with literals that are not always copied as they are.

2.5 becomes 2,5 before a unit, but not after "Python". `*path*` is a name, and `*not*` a word.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import regex
from babel.numbers import get_decimal_symbol, get_group_symbol

from ebmt_torch.text.language_codes import locale_of
from ebmt_torch.text.literals import SIGNS
from ebmt_torch.text.sentence import Sentence

_NUMBER = regex.compile(r"(?:(\S+) )?(?<![\w.,])(\d+(?:[.,]\d+)+)(?![\w]|[.,]\d) ?(\w+|\S?)")
_POSSIBLE = regex.compile(r"\d[.,]\d")
_STARRED = regex.compile(r"(?<![\w*])\*[A-Za-z]+\*(?![\w*])")
_SEPARATOR = r"([ \u00a0\u202f.,'’]?)"


def number_symbols(code: str) -> tuple[str, str]:
    """The decimal and the grouping symbol of a language."""
    if (locale := locale_of(code)) is None:
        return ".", ","
    return get_decimal_symbol(locale), get_group_symbol(locale)


def _parsed(number: str, symbols: Sequence[str]) -> tuple[list[str], str] | None:
    """The groups of its whole part, and its decimals. None if it is a version, a time or such."""
    whole, _, decimals = number.partition(symbols[0])
    groups = whole.split(" " if symbols[1].isspace() else symbols[1])
    is_sound = all(map(str.isdigit, [*groups, decimals or "0"]))
    is_sound &= all(len(x) == 3 for x in groups[1:]) and (len(groups[0]) <= 3 or not groups[1:])
    return (groups, decimals) if is_sound else None


def _settings(before: str, after: str) -> list[str]:
    """What a decimal number stands in, the most telling first."""
    near = [f"{before.lower()}<", f">{after.lower()}"]
    return [*near[:: -1 if after == "%" else 1], "named" if before[:1].isupper() else "plain"]


@dataclass
class Habits:
    """How a memory writes its numbers, and whether it translates starred words."""

    source_symbols: Sequence[str] = (".", ",")
    target_symbols: Sequence[str] = (".", ",")
    # By a number's setting or a starred word: how much oftener it is changed than copied.
    changes: dict[str, int] = field(default_factory=dict)

    @staticmethod
    def learn(pairs: Iterable[tuple[str, str]], source: str, target: str) -> "Habits":
        own = number_symbols(source)
        (decimal, group) = number_symbols(target)
        changes = Counter[str]()
        separators = Counter[str]()
        for text, translation in pairs:
            for word in _STARRED.findall(text) if "*" in text else ():
                changes.update(dict.fromkeys([word, "*"], -1 if word in translation else 1))
            for before, number, after in _NUMBER.findall(text) if _POSSIBLE.search(text) else ():
                groups, decimals = _parsed(number, own) or ([], "")
                if groups[1:] and (found := regex.search(_SEPARATOR.join(groups), translation)):
                    separators[found[1]] += 1
                elif decimals and decimal != own[0]:
                    is_changed = f"{groups[-1]}{decimal}{decimals}" in translation
                    vote = is_changed - (number in translation)
                    changes.update(dict.fromkeys(_settings(before, after), vote))
        group = separators.most_common(1)[0][0] if separators else group.replace("\u202f", "\u00a0")
        return Habits(own, (decimal, group), {key: n for key, n in changes.items() if n})

    def is_emphasis(self, starred: str) -> bool:
        """Whether the word of `*word*` is to be translated."""
        return starred[1:-1].isalpha() and self.changes.get(starred, self.changes.get("*", 1)) > 0

    def number(self, source: Sentence, at: int) -> str:
        """The source's number at this position, in the target's form."""
        surface = source.surfaces[at].lstrip(SIGNS)
        (decimal, group) = self.target_symbols
        sign = source.surfaces[at].removesuffix(surface)
        if surface.startswith(self.source_symbols[0]):  # .5, which few languages write so
            surface = f"0{surface}"
        groups, decimals = _parsed(surface, self.source_symbols) or ([surface], "")
        if decimals and not groups[1:]:
            before = source.surfaces[at - 1] if at and source.spaced[at] else ""
            settings = _settings(before, "".join(source.surfaces[at + 1 : at + 2]))
            usual = -1 if settings[-1] == "named" or before == "version" else 1
            if next(filter(None, map(self.changes.get, settings)), usual) < 0:
                return source.surfaces[at]
        return sign + group.join(groups) + (decimal + decimals if decimals else "")
