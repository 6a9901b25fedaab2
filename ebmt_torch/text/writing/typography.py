"""The apostrophes, quotation marks, digits and no-break spaces of a translation memory.

The *memory* is the training corpus. `Typography` counts which forms its lines prefer, and joins a
translation's tokens with those. A *gap* is what stands between two tokens: nothing, a space or a
no-break space. If a French memory mostly has « oui » with no-break spaces inside, then a
translation's "non" in straight quotes is written « non » in the same way.

A `Sentence` has its tokens as `words`, as the models see them, and as `surfaces`, as they are
written. `spaced` says whether a space comes before each. The word of a *literal*, a copied token
such as a number or a URL, is one of `KINDS`. *Wide* marks are the full-width ones of Chinese and
Japanese, such as ， and 。. In the comments, 好 ("good") stands for any text in those languages.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import regex

from ebmt_torch.text.literals import KINDS, NUMBER, in_digits
from ebmt_torch.text.normalize import normalize
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.writing.quotations import quote_positions, starts_in_quotation

_SPACE = "[ \u00a0\u202f]"  # a plain space, a no-break one, or a narrow no-break one
_AFTER_TEXT = r"(?<=[\p{L}\p{N})\]}>»”`*])"  # the place after a letter, a digit or a bracket
# The " ?" of "Quoi ?", as its gap and its mark
_GAP_AND_MARK = regex.compile(rf"{_AFTER_TEXT}({_SPACE}?)([:;?!%»€$])(?=[\s.,)]|$)")
_GAP_AFTER_GUILLEMET = regex.compile(rf"«({_SPACE}?)")  # that of "« oui"
# The "page " of "page 5", or the " km" of "5 km"
_BESIDE_NUMBER = regex.compile(rf"(\p{{L}}+)({_SPACE})(?=\d)|(?<=\d)({_SPACE})(\p{{L}}+)")
_APOSTROPHE = regex.compile(r"(?<=\p{Latin})['’](?=\p{Latin})")  # that of don't
_QUOTED = regex.compile(r"(?<![\w=])([\"“”„«»])[^\"“”„«»]+([\"”“»«])")  # „so“, as its two marks
_FIRST_DIGIT = regex.compile(r"(?<![\w%{$])\d")  # the 1 of 12, but not of %1 or {1}

_QUOTE_PAIRS = ('""', "“”", "„“", "„”", "””", "«»", "»«", "»»")
_RARE_QUOTES = 0.1  # a pair of quotation marks with a smaller share is not the memory's style
_ENOUGH_EVIDENCE = 2  # the uses that make a no-break space a habit
# The defaults of a language, for when its memory has no such case.
_USUAL_GAPS = {"fr": dict.fromkeys(["<:", "<;", "<?", "<!", "<%", "<»", "«>"], "\u00a0")}
_USUAL_QUOTES = {"fr": "«»", "ru": "«»", "uk": "«»", "de": "„“", "cs": "„“", "pl": "„”"}

# The full-width forms that each mark may have.
_WIDE_MARKS = {
    ",": "，、",
    "?": "？",
    "!": "！",
    ":": "：",
    ";": "；",
    "(": "（",
    ")": "）",
    ".": "。．",
}
_WIDE = r"[\p{Han}\p{Hiragana}\p{Katakana}ー”」』》）]"  # 漢, or a mark that closes such text
_MARK_AFTER_WIDE = regex.compile(rf"(?<={_WIDE})\p{{P}}")  # the 。 of 好。
_NARROW_MARK = regex.compile(
    rf"(?<={_WIDE}) ?(?P<mark>[,?!:;]|\.(?![.A-Za-z0-9])) ?"  # the ? of 好?
    rf"|(?<=[^.]) ?(?P<mark>[,?!;]) ?(?={_WIDE})"  # the comma of "OK, 好"
    rf"| ?(?P<mark>\()(?P<bracketed>[^()]*{_WIDE}[^()]*)\) ?"  # (好)
)


def _counted(pattern: regex.Pattern[str], lines: Sequence[str]) -> Counter[str]:
    """How often each match of a pattern without groups occurs."""
    counts: Counter[str] = Counter()
    for line in lines:
        counts.update(pattern.findall(line))
    return counts


def _usual_zero(lines: Sequence[str]) -> str:
    """The zero of the script in which most numbers are written, or "" if there are none."""
    zeros: Counter[str] = Counter()
    for line in lines:
        for digit in _FIRST_DIGIT.findall(normalize(line)):
            zero = chr(ord(digit) - unicodedata.decimal(digit, 0))
            zeros[zero] += 1
    return max(zeros, key=lambda zero: zeros[zero], default="")


def _learned_quotes(lines: Sequence[str], language: str) -> list[str]:
    """The list `Typography.quotes`."""
    counts: Counter[str] = Counter()
    for line in lines:
        for opening, closing in _QUOTED.findall(line):
            if opening + closing in _QUOTE_PAIRS:
                counts[opening + closing] += 1
    if counts:
        least = _RARE_QUOTES * counts.total()
        return [pair for pair, count in counts.most_common() if count >= least]
    if language in _USUAL_QUOTES:
        return [_USUAL_QUOTES[language]]
    return []


def _gaps_in(line: str) -> Iterator[tuple[str, str]]:
    """Each place in a line that may take a no-break space, with the gap that it has."""
    for gap, mark in _GAP_AND_MARK.findall(line):
        yield f"<{mark}", gap
    for gap in _GAP_AFTER_GUILLEMET.findall(line):
        yield "«>", gap
    for word_before, gap_before, gap_after, word_after in _BESIDE_NUMBER.findall(line):
        if word_before:
            yield f"{word_before.lower()}>0", gap_before
        else:
            yield f"0<{word_after.lower()}", gap_after


def _learned_gaps(lines: Sequence[str], language: str) -> dict[str, str]:
    """The table `Typography.gaps`."""
    counts: Counter[tuple[str, str]] = Counter()
    for line in lines:
        counts.update(_gaps_in(line))
    commonest = {}
    for (place, gap), _ in reversed(counts.most_common()):  # so the commonest is written last
        commonest[place] = gap
    gaps = {}
    for place, gap in commonest.items():
        is_beside_number = "0" in place
        is_habit = gap != " " and counts[place, gap] >= _ENOUGH_EVIDENCE
        if is_habit or not is_beside_number:
            gaps[place] = gap

    # A memory with no semicolon still shows, by its colons, which space it would take.
    usual = _USUAL_GAPS.get(language, {})
    shown = Counter(gaps[place] for place in usual if place in gaps)
    if shown:
        preferred, _ = shown.most_common(1)[0]
        usual = dict.fromkeys(usual, preferred)
    return usual | gaps


class _Quote(NamedTuple):
    mark: str
    opens: bool


@dataclass
class Typography:
    """Joins tokens with the marks and spaces that one memory prefers."""

    apostrophe: str = "'"
    quotes: list[str] = field(default_factory=list)  # the pairs in use, the commonest first
    # By place. `<:` is before a colon, `«>` after «, `page>0` between "page" and a number, and
    # `0<km` between a number and "km".
    gaps: dict[str, str] = field(default_factory=dict)
    zero: str = ""  # of the script of its numbers; with none, they stay as typed
    wide: dict[str, str] = field(default_factory=dict)  # the full-width marks that it prefers

    @staticmethod
    def learn_unspaced(lines: Sequence[str]) -> "Typography":
        """Learn from Chinese or Japanese, whose marks bring their own spaces."""
        counts = _counted(_MARK_AFTER_WIDE, lines)
        wide = {}
        for narrow, wide_forms in _WIDE_MARKS.items():
            commonest = max(narrow + wide_forms, key=lambda mark: counts[mark])
            if commonest != narrow:
                wide[narrow] = commonest
        return Typography(zero=_usual_zero(lines), wide=wide)

    @staticmethod
    def learn(lines: Sequence[str], language: str) -> "Typography":
        """Learn from a language that is written with spaces."""
        apostrophes = _counted(_APOSTROPHE, lines)
        return Typography(
            apostrophe="’" if apostrophes["’"] > apostrophes["'"] else "'",
            quotes=_learned_quotes(lines, language),
            gaps=_learned_gaps(lines, language),
            zero=_usual_zero(lines),
        )

    def widened(self, text: str) -> str:
        """Put in the memory's full-width marks, which a network's tokeniser turns into ASCII."""
        if not self.wide:
            return text
        text = _NARROW_MARK.sub(self._wide_form, text)
        # Again, as a mark may follow a bracket that has only now become wide.
        return _NARROW_MARK.sub(self._wide_form, text)

    def _wide_form(self, match: regex.Match[str]) -> str:
        mark = match["mark"]
        if mark not in self.wide:
            return match[0]
        if mark == "(":
            return self.wide["("] + self.widened(match["bracketed"]) + self.wide.get(")", ")")
        return self.wide[mark]

    def _quotes_in(self, text: Sentence) -> dict[int, _Quote]:
        """Each quotation mark as it should be, by position. Empty if they do not simply pair up."""
        positions = quote_positions(text.surfaces)
        if not self.quotes or len(positions) % 2 == 1 or starts_in_quotation(text):
            return {}
        quotes = {}
        for start, end in zip(positions[::2], positions[1::2], strict=True):
            pair = text.surfaces[start] + text.surfaces[end]
            opens_again = text.surfaces[end] in "«“„" and pair not in _QUOTE_PAIRS
            if opens_again and len(positions) > 2:  # one quotation is within another
                return {}
            if pair not in self.quotes:
                pair = self.quotes[0]
            quotes[start] = _Quote(pair[0], opens=True)
            quotes[end] = _Quote(pair[1], opens=False)
        return quotes

    def _gap(self, text: Sentence, position: int, left: str, right: str) -> str:
        """The gap before a token. `left` and `right` are what is written on its two sides."""
        gap = " " if text.spaced[position] else ""
        if left == "«":
            return self.gaps.get("«>", gap)
        previous = text.words[position - 1]
        word = text.words[position]
        if word == right and f"<{right}" in self.gaps:  # a mark with a gap of its own
            after = position + 1
            ends_run = after == len(text) or text.spaced[after] or text.words[after] in ".,)"
            ends_phrase = right == "»" or (ends_run and left[-1] not in ":;?!.(")
            is_unit_without_number = right in "%€$" and previous not in KINDS
            if ends_phrase and not is_unit_without_number:
                gap = self.gaps[f"<{right}"]
        if gap and word == NUMBER:
            return self.gaps.get(f"{previous}>0", gap)
        if gap and previous == NUMBER:
            return self.gaps.get(f"0<{word}", gap)
        return gap

    def _gap_beside_quote(
        self, text: Sentence, position: int, left: _Quote | None, right: _Quote | None
    ) -> str | None:
        """The gap before a token, if a quotation mark on either side of the gap decides it."""
        word = text.words[position]
        if left and left.opens:
            return self.gaps.get("«>", "") if left.mark == "«" else ""
        if right and not right.opens:
            return self.gaps.get("<»", "") if right.mark == "»" else ""
        if right:
            return "" if text.words[position - 1][-1] in "(['" else " "
        is_word_after_quotation = left is not None and (word in KINDS or word[0].isalnum())
        if is_word_after_quotation and (text.spaced[position] or word[0].isascii()):
            return " "
        return None

    def write(self, text: Sentence) -> str:
        """Join the tokens. Literals stay as they are, but for the script of a number's digits."""
        quotes = self._quotes_in(text)
        pieces: list[str] = []
        for position, word in enumerate(text.words):
            surface = text.surfaces[position]
            if position in quotes:
                surface = quotes[position].mark
            elif word == NUMBER and self.zero:
                surface = in_digits(surface, self.zero)
            elif "'" in word and word != "'":
                surface = surface.replace("'", self.apostrophe)
            if position > 0:
                left_quote = quotes.get(position - 1)
                gap = self._gap_beside_quote(text, position, left_quote, quotes.get(position))
                if gap is None:
                    gap = self._gap(text, position, pieces[-1], surface)
                pieces.append(gap)
            pieces.append(surface)
        return "".join(pieces)
