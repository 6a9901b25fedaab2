"""The apostrophes, quotation marks, digits and no-break spaces of a memory."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import regex

from ebmt_torch.text.literals import KINDS, NUMBER, in_digits
from ebmt_torch.text.normalize import normalize
from ebmt_torch.text.sentence import Sentence

_SPACE = "[ \u00a0\u202f]"
_AFTER_TEXT = r"(?<=[\p{L}\p{N})\]}>»”`*])"
_MARK = regex.compile(rf"{_AFTER_TEXT}({_SPACE}?)([:;?!%»€$])(?=[\s.,)]|$)")
_GUILLEMET = regex.compile(rf"«({_SPACE}?)")
_BESIDE_NUMBER = regex.compile(rf"(\p{{L}}+)({_SPACE})(?=\d)|(?<=\d)({_SPACE})(\p{{L}}+)")
_APOSTROPHE = regex.compile(r"(?<=\p{Latin})['’](?=\p{Latin})")
_QUOTED = regex.compile(r"(?<![\w=])([\"“”„«»])[^\"“”„«»]+([\"”“»«])")
_QUOTES = frozenset('"“”„«»')
_PAIRS = '""', "“”", "„“", "„”", "””", "«»", "»«", "»»"
_RARE_QUOTES = 0.1  # a pair of quotation marks with a smaller share is not the memory's style
_ENOUGH_EVIDENCE = 2  # the uses that make a no-break space a habit
# What a language does where its memory is silent.
_USUAL_GAPS = {"fr": {**{f"<{mark}": "\u00a0" for mark in ":;?!%»"}, "«>": "\u00a0"}}
_USUAL_QUOTES = {"fr": "«»", "ru": "«»", "uk": "«»", "de": "„“", "cs": "„“", "pl": "„”"}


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
_WIDE = r"[\p{Han}\p{Hiragana}\p{Katakana}ー”」』》）]"
_AFTER_WIDE = regex.compile(rf"(?<={_WIDE})\p{{P}}")
_NARROW_MARK = regex.compile(
    rf"(?<={_WIDE}) ?([,?!:;]|\.(?![.A-Za-z0-9])) ?|(?<=[^.]) ?([,?!;]) ?(?={_WIDE})"
    rf"| ?(\()([^()]*{_WIDE}[^()]*)\) ?"
)
_FIRST_DIGIT = regex.compile(r"(?<![\w%{$])\d")


def _usual_zero(lines: Sequence[str]) -> str:
    digits = (x for line in lines for x in _FIRST_DIGIT.findall(normalize(line)))
    zeros = Counter(chr(ord(x) - unicodedata.decimal(x, 0)) for x in digits)
    return max(zeros, key=zeros.__getitem__, default="")


def _gaps(line: str) -> Iterator[tuple[str, str]]:
    yield from ((f"<{mark}", gap) for gap, mark in _MARK.findall(line))
    yield from (("«>", gap) for gap in _GUILLEMET.findall(line))
    for before, gap, other, after in _BESIDE_NUMBER.findall(line):
        yield f"{before.lower()}>0" if before else f"0<{after.lower()}", gap or other


@dataclass
class Typography:
    """Joins tokens with the marks and spaces that one memory prefers."""

    apostrophe: str = "'"
    quotes: list[str] = field(default_factory=list)  # the pairs in use, the commonest first
    # `<:` is the gap before a colon, `«>` that after «, and `page>0` that before a page's number.
    gaps: dict[str, str] = field(default_factory=dict)
    zero: str = ""  # of the script of its numbers; with none, they stay as typed
    wide: dict[str, str] = field(default_factory=dict)  # the full-width marks that it prefers

    @staticmethod
    def learn_unspaced(lines: Sequence[str]) -> "Typography":
        """For Chinese or Japanese, whose marks bring their own spaces."""
        seen = Counter(x for line in lines for x in _AFTER_WIDE.findall(line))
        forms = ((x, max(x + others, key=seen.__getitem__)) for x, others in _WIDE_MARKS.items())
        return Typography(zero=_usual_zero(lines), wide={x: y for x, y in forms if x != y})

    @staticmethod
    def learn(lines: Sequence[str], language: str) -> "Typography":
        apostrophes = Counter(x for line in lines for x in _APOSTROPHE.findall(line))
        quotes = Counter("".join(x) for line in lines for x in _QUOTED.findall(line))
        quotes = Counter({pair: count for pair, count in quotes.items() if pair in _PAIRS})
        common = [x for x, n in quotes.most_common() if n >= _RARE_QUOTES * quotes.total()]
        seen = Counter(x for line in lines for x in _gaps(line))
        gaps = {place: gap for (place, gap), _ in reversed(seen.most_common())}
        gaps = {
            place: gap
            for place, gap in gaps.items()
            if "0" not in place or (gap != " " and seen[place, gap] >= _ENOUGH_EVIDENCE)
        }
        # A memory with no semicolon still shows, by its colons, which space it would take.
        usual = _USUAL_GAPS.get(language, {})
        shown = Counter(gaps[place] for place in usual if place in gaps).most_common(1)
        return Typography(
            "’" if apostrophes["’"] > apostrophes["'"] else "'",
            common or _USUAL_QUOTES.get(language, "").split(),
            {place: shown[0][0] if shown else gap for place, gap in usual.items()} | gaps,
            _usual_zero(lines),
        )

    def _quoted(self, text: Sentence) -> dict[int, tuple[str, bool]]:
        """By position: each quotation mark as it should be, and whether it opens."""
        places = [at for at, word in enumerate(text.surfaces) if word in _QUOTES]
        marks: dict[int, tuple[str, bool]] = {}
        for start, end in (
            zip(places[::2], places[1::2], strict=True) if self._pairs(places) else ()
        ):
            pair = text.surfaces[start] + text.surfaces[end]
            if pair[1] in "«“„" and pair not in _PAIRS and places[2:]:  # one within another
                return {}
            pair = pair if pair in self.quotes else self.quotes[0]
            marks |= {start: (pair[0], True), end: (pair[1], False)}
        return marks

    def _pairs(self, places: Sequence[int]) -> bool:
        return bool(self.quotes) and len(places) % 2 == 0

    def _gap(self, text: Sentence, at: int, left: str, right: str) -> str:
        own = " " * text.spaced[at]
        (before, word) = text.words[at - 1 : at + 1]
        ends_run = at + 1 == len(text) or text.spaced[at + 1] or text.words[at + 1] in ".,)"
        if left == "«":
            return self.gaps.get("«>", own)
        if word == right and (right == "»" or (ends_run and left[-1] not in ":;?!.(")):
            is_unit = right in "%€$"
            own = self.gaps.get(f"<{right}", own) if not is_unit or before in KINDS else own
        if own and NUMBER in (before, word):
            return self.gaps.get(f"{before}>0" if word == NUMBER else f"0<{word}", own)
        return own

    def widened(self, text: str) -> str:
        """With the memory's full-width marks, which a network's tokeniser turns into ASCII."""

        def wide(found: regex.Match[str]) -> str:
            if (mark := found[1] or found[2] or found[3]) not in self.wide:
                return found[0]
            inner = self.widened(found[4]) + self.wide.get(")", ")") if found[3] else ""
            return self.wide[mark] + inner

        # Twice, as a mark may follow a bracket that has only now become wide.
        return _NARROW_MARK.sub(wide, _NARROW_MARK.sub(wide, text)) if self.wide else text

    def write(self, text: Sentence) -> str:
        """The tokens joined. Literals stay as they are."""
        surfaces = list(text.surfaces)
        quoted = self._quoted(text)
        pieces = list[str]()
        for at, word in enumerate(text.words):
            if at in quoted:
                surfaces[at] = quoted[at][0]
            elif word == NUMBER and self.zero:
                surfaces[at] = in_digits(surfaces[at], self.zero)
            elif "'" in word and word != "'":
                surfaces[at] = surfaces[at].replace("'", self.apostrophe)
            gap = self._gap(text, at, surfaces[at - 1], surfaces[at]) if at else ""
            if at - 1 in quoted and quoted[at - 1][1]:
                gap = self.gaps.get("«>", "") if surfaces[at - 1] == "«" else ""
            elif at in quoted and not quoted[at][1]:
                gap = self.gaps.get("<»", "") if surfaces[at] == "»" else ""
            elif at in quoted:
                gap = " " if at and text.words[at - 1][-1] not in "(['" else ""
            elif at - 1 in quoted and (word in KINDS or word[0].isalnum()):
                gap = " " if text.spaced[at] or text.words[at][0].isascii() else gap
            pieces += gap, surfaces[at]
        return "".join(pieces)
