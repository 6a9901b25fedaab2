"""How a corpus writes its words, learned from its own lines and with no list of languages.

Some languages use a symbol as a letter, or part their words with something other than a space.
Some corpora were tokenised by another tool, or type accents in an unusual way. Each of these is
told by counting. A *run* is a stretch of text without spaces, and a *cluster* is a character with
its accents.

For example, Wixarika writes a vowel as +, as in "p+xeiya". The "p" before the + is hardly ever a
word on its own, so + is taken for a letter. The "and" of "and/or" often stands alone, so / is not.

*Literals* are spans that are copied and not translated, such as numbers, URLs and code. A
character's *normal form* is Unicode's NFC, in which é is one code point and not e and an accent.
"""

import string
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import regex

from ebmt_torch.text.literals import NUMBER, split_literals
from ebmt_torch.text.normalize import FULL_WIDTH_SHIFT, normalize

ZERO_WIDTH_SPACE = "\u200b"
APOSTROPHES = "'’"

_LETTER = r"[\p{L}\p{M}]"  # a, or an accent
_SYMBOL = regex.compile(r"[\p{P}\p{S}]")  # ! or +
_NOT_LETTERS = regex.compile(r"[^\p{L}\p{M}]+")  # the -19 of COVID-19
# A mark between two letters, such as the dot in Tibetan ཉ་མཐོང, or a space that has no width.
_BETWEEN_LETTERS = regex.compile(rf"(?<={_LETTER})[ \p{{Po}}\u200b](?={_LETTER})")
# A comma or a last full stop, as in "yes , sir". The group has the space before it, if any.
_STOP = regex.compile(r"( ?)(?:\.$|, |[。，])")
# What BPE, SentencePiece and Moses' tokeniser leave, as in `se@@ es`, `▁the` and `it &apos;s`.
_TOOL_MARK = regex.compile(r"\S@@ |(?<!\S)(?:▁|&apos;|&quot; |@-@ )")
_CLUSTER = regex.compile(r"\X")  # é, whether it is one code point or two
# Symbols such as ' and + serve as letters even at the edge of a word. Others only do inside one.
_LIKE_LETTERS = regex.compile(r"['’‘`´+=^~]|\p{Sk}|\p{Sm}")
# An apostrophe in a word in lower case, as in `uxa'arieka`. That of `Ankara'da` starts an ending.
_GLOTTAL_STOP = regex.compile(r"(?<![\p{L}\p{M}])[\p{Ll}\p{M}]+'\p{Ll}")

_LEAST_USES = 5  # nothing is concluded from fewer uses of a symbol
_LEAST_PER_LINE = 0.03  # a symbol with fewer uses per line is no letter
_GLOTTAL_STOPS_PER_LINE = 0.15  # with this many, the apostrophe is a letter
_LEAST_INSIDE = 0.2  # a letter has at least this share of its uses inside a word
_LEAST_ATTACHED = 0.7  # one of `_LIKE_LETTERS` may instead touch a word in this share of its uses
_SELDOM_ALONE = 0.3  # a piece is no word if it stands alone this much less often than in its run
_LEAST_TOOL_MARKS = 0.05  # the share of lines that have one, in text that a tool has cut
_LEAST_SPACED_STOPS = 0.9  # the share of stops after a space, in such text
_LONGEST_MEAN_WORD = 20  # characters; longer runs are phrases of a script with no spaces


def _prose(line: str) -> str:
    """The line without its literals, such as numbers and code."""
    pieces = split_literals(normalize(line))
    return " ".join(text for text, kind in pieces if not kind)


def _is_wide(mark: str) -> bool:
    """Whether it is a mark of Chinese or Japanese, such as ， or 、."""
    return unicodedata.east_asian_width(mark) in ("W", "F")


def _separator(lines: Sequence[str]) -> str:
    """The mark that stands between letters more often than a space does, if there is one."""
    marks: Counter[str] = Counter()
    for line in lines:
        marks.update(_BETWEEN_LETTERS.findall(line))
    if not marks:
        return ""
    mark, count = marks.most_common(1)[0]
    if mark.isascii() or _is_wide(mark) or count < max(len(lines), _LEAST_USES):
        return ""
    return mark


class _Use(NamedTuple):
    """The letters that touch one use of a symbol, on either side."""

    before: str
    after: str


def _uses(symbol: str, run: str) -> Iterator[_Use]:
    for left, right in pairwise(run.split(symbol)):
        yield _Use(before=_NOT_LETTERS.split(left)[-1], after=_NOT_LETTERS.split(right)[0])


def _is_letter(symbol: str, runs: Counter[str]) -> bool:
    """Whether a symbol serves as a letter.

    A hyphen or a comma stands beside words that also stand alone. A letter stands beside pieces
    that hardly ever do.
    """
    uses: Counter[_Use] = Counter()
    alone: Counter[str] = Counter()  # the words of the runs without the symbol
    for run, count in runs.items():
        if symbol in run:
            for use in set(_uses(symbol, run)):
                uses[use] += count
        else:
            for word in set(_NOT_LETTERS.split(run)):
                alone[word] += count

    inside = 0  # the uses with letters on both sides
    attached = 0  # with letters on at least one side
    bound = 0  # with letters that are no word
    for use, count in uses.items():
        if use.before and use.after:
            inside += count
        piece = use.before if use.before else use.after
        if piece:
            attached += count
            if alone[piece] < _SELDOM_ALONE * count:
                bound += count

    stands_like_a_letter = inside >= _LEAST_INSIDE * uses.total()
    if _LIKE_LETTERS.match(symbol) and attached >= _LEAST_ATTACHED * uses.total():
        stands_like_a_letter = True
    return stands_like_a_letter and bound >= _LEAST_USES and 2 * bound > attached


def _letters(lines: Sequence[str]) -> str:
    """The symbols that serve as letters."""
    prose = " ".join(map(_prose, lines)).replace("’", "'")
    runs = Counter(prose.lower().split())
    least_count = max(_LEAST_USES, _LEAST_PER_LINE * len(lines))
    letters = set()
    for symbol, count in Counter(_SYMBOL.findall(prose)).items():
        # A hyphen stays inside its word anyway, and a wide mark belongs to a script without words.
        if count < least_count or symbol == "-" or _is_wide(symbol):
            continue
        if _is_letter(symbol, runs):
            letters.add(symbol)
    # An apostrophe for a glottal stop fails that test: writers often leave it out, so the pieces
    # beside it do stand alone. It is recognised by being very frequent instead.
    glottal_stops = len(_GLOTTAL_STOP.findall(prose))
    if glottal_stops >= max(_LEAST_USES, _GLOTTAL_STOPS_PER_LINE * len(lines)):
        letters.add("'")
    return "".join(sorted(letters)).replace("'", APOSTROPHES)


def _spellings(lines: Sequence[str]) -> dict[str, str]:
    """Each character that the corpus mostly types in another way, by its normal form."""
    counts: Counter[str] = Counter()
    if any(normalize(line) != line for line in lines):
        for line in lines:
            counts.update(_CLUSTER.findall(line))
    commonest: dict[str, str] = {}
    for cluster, _ in counts.most_common():
        commonest.setdefault(unicodedata.normalize("NFC", cluster), cluster)
    spellings = {normal: typed for normal, typed in commonest.items() if typed != normal}
    # The digits are all full-width or none of them is, and so are the letters.
    for characters in (string.digits, string.ascii_letters):
        wide_forms = {narrow: chr(ord(narrow) + FULL_WIDTH_SHIFT) for narrow in characters}
        lead = sum(counts[wide] - counts[narrow] for narrow, wide in wide_forms.items())
        if lead >= _LEAST_USES:
            spellings |= wide_forms
    return spellings


def _is_decomposed(lines: Sequence[str]) -> bool:
    """Whether accents are mostly typed as code points of their own."""
    with_composed = sum(not unicodedata.is_normalized("NFD", line) for line in lines)
    with_decomposed = sum(not unicodedata.is_normalized("NFC", line) for line in lines)
    return with_decomposed > 2 * with_composed


def _has_tool_marks(lines: Sequence[str]) -> bool:
    marked = sum(bool(_TOOL_MARK.search(line)) for line in lines)
    return marked > _LEAST_TOOL_MARKS * len(lines)


def _has_spaced_stops(lines: Sequence[str]) -> bool:
    """Whether a space comes before nearly every comma and full stop, as tokenisers leave it."""
    stops = 0
    spaced = 0
    for line in lines:
        gaps = _STOP.findall(line)
        stops += len(gaps)
        spaced += gaps.count(" ")
    return stops >= _LEAST_USES and spaced >= _LEAST_SPACED_STOPS * stops


def is_written_without_spaces(lines: Sequence[str]) -> bool:
    runs = []
    for line in lines:
        runs += _prose(line).split()
    characters = sum(len(run) for run in runs)
    return characters > _LONGEST_MEAN_WORD * len(runs)


@dataclass(frozen=True)
class Conventions:
    """How one side of a corpus writes its words. The defaults change nothing.

    >>> Conventions.learn(["'uki p+xeiya.", "kets+ p+nanai."] * 5, is_target=True).letters
    "'’+"
    """

    letters: str = ""  # symbols that belong to a word, as + does in Wixarika
    separator: str = ""  # ends a word in place of a space, and stays on that word
    is_tokenised: bool = False  # its spaces are the only places to cut at
    spellings: dict[str, str] = field(default_factory=dict)  # from a normal form to the typed one
    is_decomposed: bool = False  # accents are code points of their own, even if not in `spellings`

    @staticmethod
    def learn(lines: Sequence[str], is_target: bool) -> "Conventions":
        """Learn the conventions from the lines of one side.

        A target learns them all, as output must look like the corpus. A source learns only those
        that are needed to find its words, since a user's input may be typed in the ordinary way.
        """
        spellings = _spellings(lines) if is_target else {}
        is_decomposed = is_target and _is_decomposed(lines)
        if _has_tool_marks(lines) or (is_target and _has_spaced_stops(lines)):
            return Conventions(is_tokenised=True, spellings=spellings, is_decomposed=is_decomposed)
        separator = _separator(lines)
        if separator == ZERO_WIDTH_SPACE and not is_target:
            separator = ""
        return Conventions(
            letters=_letters(lines),
            separator=separator,
            spellings=spellings,
            is_decomposed=is_decomposed,
        )

    def _respelled(self, match: regex.Match[str]) -> str:
        cluster = match[0]
        if cluster in self.spellings:
            return self.spellings[cluster]
        if self.is_decomposed:
            return unicodedata.normalize("NFD", cluster)
        return cluster

    def in_own_form(self, text: str) -> str:
        """Write each character as the corpus types it. Markup and code stay as they are."""
        if not self.spellings:
            return text
        pieces = []
        for piece, kind in split_literals(text):
            if kind is None or kind == NUMBER:
                piece = _CLUSTER.sub(self._respelled, piece)
            pieces.append(piece)
        return "".join(pieces)
