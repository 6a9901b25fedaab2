"""How a corpus writes its words, learned from its own lines and with no list of languages."""

import string
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import regex

from ebmt_torch.text.literals import NUMBER, split_literals
from ebmt_torch.text.normalize import FULL_WIDTH_SHIFT, normalize

ZERO_WIDTH_SPACE = "\u200b"
APOSTROPHES = "'’"

_LETTER = r"[\p{L}\p{M}]"
_SYMBOL = regex.compile(r"[\p{P}\p{S}]")
_NOT_LETTERS = regex.compile(r"[^\p{L}\p{M}]+")
# A mark between two letters, such as the dot in Tibetan ཉ་མཐོང, or a space that has no width.
_BETWEEN_LETTERS = regex.compile(rf"(?<={_LETTER})[ \p{{Po}}\u200b](?={_LETTER})")
_STOP = regex.compile(r"( ?)(?:\.$|, |[。，])")  # with the space before it, if it has one
# What BPE, SentencePiece and Moses' tokeniser leave, as in `se@@ es`, `▁the` and `it &apos;s`.
_TOOL_MARK = regex.compile(r"\S@@ |(?<!\S)(?:▁|&apos;|&quot; |@-@ )")
_CLUSTER = regex.compile(r"\X")
# These serve as letters even at the edge of a word. The other marks only do so inside one.
_LIKE_LETTERS = regex.compile(r"['’‘`´+=^~]|\p{Sk}|\p{Sm}")
# An apostrophe in a word in lower case, as in `uxa'arieka`. That of `Ankara'da` starts an ending.
_GLOTTAL_STOP = regex.compile(r"(?<![\p{L}\p{M}])[\p{Ll}\p{M}]+'\p{Ll}")

_LEAST_USES = 5  # of a symbol, before anything is concluded from them
_LEAST_PER_LINE = 0.03
_STOPS_PER_LINE = 0.15
_LEAST_INSIDE = 0.2  # the share of a letter's uses that are inside a word
_LEAST_ATTACHED = 0.7  # or else, of those that touch a word
_SELDOM_ALONE = 0.3  # a piece is no word if it stands alone this much less often than in its run
_LEAST_TOOL_MARKS = 0.05  # the share of lines that have one, in text that a tool has cut
_LEAST_SPACED_STOPS = 0.9
_LONGEST_MEAN_WORD = 20  # characters; longer runs are phrases of a script with no spaces


def _prose(line: str) -> str:
    return " ".join(text for text, kind in split_literals(normalize(line)) if not kind)


def _separator(lines: Sequence[str]) -> str:
    """The mark that stands between letters more often than a space does, if there is one."""
    marks = Counter(mark for line in lines for mark in _BETWEEN_LETTERS.findall(line))
    mark, count = marks.most_common(1)[0] if marks else ("", 0)
    is_own = not mark.isascii() and unicodedata.east_asian_width(mark) not in "WF"  # not ，or 、
    return mark if is_own and count >= max(len(lines), _LEAST_USES) else ""


def _uses(symbol: str, run: str) -> Iterator[tuple[str, str]]:
    """For each use of the symbol in a run without spaces: the letters before it, and after it."""
    parts = run.split(symbol)
    for before, after in pairwise(parts):
        yield _NOT_LETTERS.split(before)[-1], _NOT_LETTERS.split(after)[0]


def _is_letter(symbol: str, runs: Counter[str]) -> bool:
    """A hyphen or a comma stands beside words that also stand alone. A letter does not."""
    uses: Counter[tuple[str, str]] = Counter()
    alone: Counter[str] = Counter()
    for run, count in runs.items():
        if symbol in run:
            uses.update(dict.fromkeys(_uses(symbol, run), count))
        else:
            alone.update(dict.fromkeys(_NOT_LETTERS.split(run), count))
    inside = sum(count for (before, after), count in uses.items() if before and after)
    attached = Counter({sides: count for sides, count in uses.items() if any(sides)})
    is_placed = inside >= _LEAST_INSIDE * uses.total()
    if _LIKE_LETTERS.match(symbol):
        is_placed |= attached.total() >= _LEAST_ATTACHED * uses.total()
    bound = sum(
        count
        for (before, after), count in attached.items()
        if alone[before or after] < _SELDOM_ALONE * count
    )
    return is_placed and bound >= _LEAST_USES and 2 * bound > attached.total()


def _letters(lines: Sequence[str]) -> str:
    prose = " ".join(map(_prose, lines)).replace("’", "'")
    runs = Counter(prose.lower().split())
    # A hyphen stays inside its word in any case, and a wide mark belongs to a script without words.
    frequent = [
        symbol
        for symbol, count in Counter(_SYMBOL.findall(prose)).items()
        if count >= max(_LEAST_USES, _LEAST_PER_LINE * len(lines))
        and symbol != "-"
        and unicodedata.east_asian_width(symbol) not in "WF"
    ]
    letters = {symbol for symbol in frequent if _is_letter(symbol, runs)}
    # Writers often leave out a glottal stop, so its words do stand alone. But it is everywhere.
    if len(_GLOTTAL_STOP.findall(prose)) >= max(_LEAST_USES, _STOPS_PER_LINE * len(lines)):
        letters.add("'")
    return "".join(sorted(letters)).replace("'", APOSTROPHES)


def _spellings(lines: Sequence[str]) -> dict[str, str]:
    """By its normal form: each character that the corpus mostly types in another way."""
    typed: Counter[str] = Counter()
    if any(normalize(line) != line for line in lines):
        typed.update(cluster for line in lines for cluster in _CLUSTER.findall(line))
    commonest: dict[str, str] = {}
    for cluster, _ in typed.most_common():
        commonest.setdefault(unicodedata.normalize("NFC", cluster), cluster)
    spellings = {normal: own for normal, own in commonest.items() if own != normal}
    for characters in (
        string.digits,
        string.ascii_letters,
    ):  # each is wide whole, or not at all
        wide = {narrow: chr(ord(narrow) + FULL_WIDTH_SHIFT) for narrow in characters}
        lead = sum(typed[own] - typed[narrow] for narrow, own in wide.items())
        if lead >= _LEAST_USES:
            spellings |= wide
    return spellings


def _is_decomposed(lines: Sequence[str]) -> bool:
    composed = sum(not unicodedata.is_normalized("NFD", line) for line in lines)
    return sum(not unicodedata.is_normalized("NFC", line) for line in lines) > 2 * composed


def has_tool_marks(lines: Sequence[str]) -> bool:
    marked = sum(bool(_TOOL_MARK.search(line)) for line in lines)
    return marked > _LEAST_TOOL_MARKS * len(lines)


def _has_spaced_stops(lines: Sequence[str]) -> bool:
    spaces = [bool(space) for line in lines for space in _STOP.findall(line)]
    return len(spaces) >= _LEAST_USES and sum(spaces) >= _LEAST_SPACED_STOPS * len(spaces)


def is_written_without_spaces(lines: Sequence[str]) -> bool:
    runs = [run for line in lines for run in _prose(line).split()]
    return sum(map(len, runs)) > _LONGEST_MEAN_WORD * len(runs)


@dataclass(frozen=True)
class Conventions:
    """The defaults change nothing, and so suit a checkpoint from before these were learned.

    >>> Conventions.learn(["'uki p+xeiya.", "kets+ p+nanai."] * 5, is_target=True).letters
    "'’+"
    """

    letters: str = ""  # symbols that belong to a word, as + does in Wixarika
    separator: str = ""  # ends a word in place of a space, and stays on that word
    is_tokenised: bool = False  # its spaces are the only places to cut at
    spellings: dict[str, str] = field(default_factory=dict)
    is_decomposed: bool = False  # accents follow their letters, also where `spellings` is silent

    @staticmethod
    def learn(lines: Sequence[str], is_target: bool) -> "Conventions":
        """A source keeps only what its words need, so that input may also come as people type."""
        spellings = _spellings(lines) if is_target else {}
        is_decomposed = is_target and _is_decomposed(lines)
        if has_tool_marks(lines) or (is_target and _has_spaced_stops(lines)):
            return Conventions("", "", True, spellings, is_decomposed)
        separator = _separator(lines)
        if separator == ZERO_WIDTH_SPACE and not is_target:
            separator = ""
        return Conventions(_letters(lines), separator, False, spellings, is_decomposed)

    def _respelled(self, cluster: regex.Match[str]) -> str:
        usual = unicodedata.normalize("NFD", cluster[0]) if self.is_decomposed else cluster[0]
        return self.spellings.get(cluster[0], usual)

    def in_own_form(self, text: str) -> str:
        """With each character as the corpus types it. Markup and code stay as they are."""
        if not self.spellings:
            return text
        return "".join(
            piece if kind not in (None, NUMBER) else _CLUSTER.sub(self._respelled, piece)
            for piece, kind in split_literals(text)
        )
