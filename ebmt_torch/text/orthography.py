"""Putting back the case and spaces that tokenising removed, as the corpus writes them."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import compress, pairwise

import regex

from ebmt_torch.text.literals import KINDS
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.sentence import SENTENCE_ENDS, Sentence

_WIDE, _NARROW = "<wide>", "<narrow>"
_CLITIC = regex.compile(r"'\p{L}+")
_LATIN_RUN = regex.compile(r"(?<![!-~])\p{Latin}+(?:[ .'-]+\p{Latin}+)+(?![!-~])")
_HUGS_LEFT = frozenset([*".,!?;:%)]}”’»…/'", "...", '"close', "'clitic"])
_HUGS_RIGHT = frozenset([*"([{“‘«¿¡$£#/", '"open'])
_ENOUGH_EVIDENCE = 3


@lru_cache(maxsize=1 << 17)
def _shape(word: str) -> str:
    """What decides the spaces around a word: a symbol itself, or else its kind of script."""
    if word in KINDS or not any(map(str.isalnum, word)):
        return word
    if _CLITIC.fullmatch(word):
        return "'clitic"
    return _WIDE if _is_wide(word) else _NARROW


def _is_wide(shape: str) -> bool:
    return shape == _WIDE or unicodedata.east_asian_width(shape[0]) in "WF"


@lru_cache(maxsize=1 << 17)
def _starts_a_word(word: str) -> bool:
    return not word.startswith(CONTINUATION)


def _boundaries(words: Sequence[str]) -> Iterator[tuple[str, str]]:
    shapes, quoted = list(map(_shape, words)), False
    for at, word in enumerate(words) if '"' in words else ():
        if word == '"':
            quoted = not quoted
            shapes[at] = '"open' if quoted else '"close'
    return pairwise(shapes)


def _usually_spaced(left: str, right: str, wide: bool) -> bool:
    if left in _HUGS_RIGHT or right in _HUGS_LEFT:
        return False
    return not (wide and (_is_wide(left) or _is_wide(right)))


def _openings(words: Sequence[str]) -> Iterator[bool]:
    """For each word, whether it is the first of a sentence."""
    opening = True
    for word in words:
        opens = opening and any(map(str.isalnum, word))
        yield opens
        opening = word in SENTENCE_ENDS or (opening and not opens)


def _as_typed(text: str, source: Sentence) -> str:
    """A name of several tokens, such as "Erlend E. Aasland", keeps the source's case and spaces."""

    def respell(run: regex.Match[str]) -> str:
        wanted = run[0].replace(" ", "").lower()
        for start in range(len(source)):
            typed = source.surfaces[start]
            for at in range(start + 1, len(source)):
                if not wanted.startswith(typed.replace(" ", "").lower()):
                    break
                typed += " " * source.spaced[at] + source.surfaces[at]
                if typed.replace(" ", "").lower() == wanted:
                    return typed
        return run[0]

    return _LATIN_RUN.sub(respell, text)


class Usage:
    """Counts of how sentences are written."""

    def __init__(self, sentences: Sequence[Sentence] = ()) -> None:
        self.spellings: Counter[tuple[str, str, bool]] = Counter()  # word, surface, is it first
        self.gaps: Counter[tuple[tuple[str, str], bool]] = Counter()  # shapes, is there a space
        self.add(sentences)

    def add(self, sentences: Sequence[Sentence]) -> None:
        for sentence in sentences:
            words = sentence.words
            self.spellings.update(zip(words, sentence.surfaces, _openings(words), strict=True))
            gaps = zip(_boundaries(words), sentence.spaced[1:], strict=True)
            self.gaps.update(compress(gaps, map(_starts_a_word, words[1:])))


@dataclass
class Orthography:
    wide: bool = False  # written without spaces, like Chinese
    capitalises: bool = True
    forms: dict[str, str] = field(default_factory=dict)  # the usual spelling, if not lower case
    spaces: dict[str, bool] = field(default_factory=dict)  # by the shapes of two neighbours

    @staticmethod
    def learn(usage: Usage, capitalises: bool | None = None) -> "Orthography":
        spellings, gaps = usage.spellings, usage.gaps
        shapes: Counter[str] = Counter()
        initials: Counter[bool] = Counter()
        for (word, surface, opening), count in spellings.items():
            shapes[_shape(word)] += count
            if opening and word not in KINDS:
                initials[surface[0].isupper()] += count
        wide = shapes[_WIDE] > shapes[_NARROW]
        if capitalises is None:
            capitalises = not wide and initials[True] > initials[False]

        # A capital says nothing about a word where every word would have one.
        forms: dict[str, str] = {}
        for (word, surface, opening), _ in spellings.most_common():
            if word not in KINDS and not (opening and capitalises and surface.istitle()):
                forms.setdefault(word, surface)
        spaces = {
            " ".join(boundary): spaced
            for (boundary, spaced), count in gaps.items()
            if count >= gaps[boundary, not spaced] + _ENOUGH_EVIDENCE
        }
        forms = {word: form for word, form in forms.items() if form != word}
        return Orthography(wide, capitalises, forms, spaces)

    def write(self, words: Sequence[str], copies: Sequence[int], source: Sentence) -> str:
        """Join `words` into text. Word i is a copy of source token copies[i], unless that is -1."""
        first = source.surfaces[0] if source.words else ""
        fragment = first.islower() and source.words[0] not in KINDS
        surfaces = self._spell(words, copies, source)
        for at, opening in enumerate(_openings(words)):
            if opening and self.capitalises and words[at] not in KINDS and (at or not fragment):
                surfaces[at] = surfaces[at][0].upper() + surfaces[at][1:]
        text = surfaces[:1]
        for at, boundary in enumerate(_boundaries(words), 1):
            spaced = self.spaces.get(" ".join(boundary))
            if copies[at] > 0 and copies[at] == copies[at - 1] + 1:
                spaced = source.spaced[copies[at]]
            elif words[at].startswith(CONTINUATION):
                spaced = False
            elif spaced is None:
                spaced = _usually_spaced(*boundary, self.wide)
            text.append(" " * spaced + surfaces[at])
        return _as_typed("".join(text), source) if self.wide else "".join(text)

    def _spell(self, words: Sequence[str], copies: Sequence[int], source: Sentence) -> list[str]:
        # A Latin word in Chinese text is a name or a term, best spelled as the source has it.
        given = dict(zip(source.words[1:], source.surfaces[1:], strict=True)) if self.wide else {}
        surfaces = [
            source.surfaces[copy] if copy >= 0 else given.get(word) or self.forms.get(word, word)
            for word, copy in zip(words, copies, strict=True)
        ]
        return [surface.removeprefix(CONTINUATION) or surface for surface in surfaces]
