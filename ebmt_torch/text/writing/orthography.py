"""Putting back the case and spaces that tokenising removed, as the corpus writes them."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import compress, pairwise

import regex

from ebmt_torch.text.conventions import Conventions
from ebmt_torch.text.literals import KINDS, NUMBER
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.sentence import SENTENCE_ENDS, Sentence
from ebmt_torch.text.writing.case import TITLE, capitalised, case_of, in_case
from ebmt_torch.text.writing.elision import contexts

_WIDE = "<wide>"
_NARROW = "<narrow>"
_JOINED = "<joined>"  # a word that ends in the corpus's own separator
_USUAL = Conventions()
_CLITIC = regex.compile(r"'\p{L}+")
_LATIN = regex.compile(r"[\p{Latin}0-9][\p{Latin}0-9.'+-]*")
_HUGS_LEFT = frozenset([*".,!?;:%)]}”’»…/'", "...", "::", '"close', "'clitic"])
_HUGS_RIGHT = frozenset([*"([{“„‘«¿¡$£#/", '"open', "clitic'", _JOINED])
_ENDS_A_PHRASE = regex.compile(r"\p{Terminal_Punctuation}")  # such as ؟ and ।
_CAPITALISED_NOUNS = "de", "lb"
_CLINGING = frozenset([*KINDS, ")", "-"])
_ENOUGH_EVIDENCE = 3  # the lead in counts that overrules the usual spacing


@lru_cache(maxsize=1 << 17)
def _shape(word: str, letters: str = "", separator: str = "") -> str:
    """What decides the spaces around a word: a symbol itself, or else its kind of script."""
    if word in KINDS or not any(x.isalnum() or x in letters for x in word):
        return word
    if separator and word.endswith(separator):
        return _JOINED
    if _CLITIC.fullmatch(word) and "'" not in letters:
        return "'clitic"
    if word.endswith("'") and "'" not in letters:
        return "clitic'"
    return _WIDE if _is_wide(word) else _NARROW


def _is_wide(shape: str) -> bool:
    return shape == _WIDE or unicodedata.east_asian_width(shape[0]) in "WF"


@lru_cache(maxsize=1 << 17)
def _starts_a_word(word: str) -> bool:
    return not word.startswith(CONTINUATION)


def _boundaries(words: Sequence[str], own: Conventions) -> Iterator[tuple[str, str]]:
    shapes = [_shape(word, own.letters, own.separator) for word in words]
    quoted = False
    for at, word in enumerate(words) if '"' in words else ():
        if word == '"':
            quoted = not quoted
            shapes[at] = '"open' if quoted else '"close'
    return pairwise(shapes)


def _usually_spaced(left: str, right: str, wide: bool) -> bool:
    if left in _HUGS_RIGHT or right in _HUGS_LEFT or _ENDS_A_PHRASE.fullmatch(right):
        return False
    return not (wide and (_is_wide(left) or _is_wide(right)))


def _openings(words: Sequence[str]) -> Iterator[bool]:
    """For each word, whether it is the first of a sentence."""
    opening = True
    for word in words:
        opens = opening and any(map(str.isalnum, word))
        yield opens
        opening = word in SENTENCE_ENDS or (opening and not opens)


@dataclass(frozen=True)
class Draft:
    """A translation that is yet to be written."""

    words: list[str]
    copies: list[int]  # the source token that each word is a copy of, or -1
    cases: list[int]  # the shape of each, or -1 for a word's usual spelling
    source: Sentence


def _is_glued(draft: Draft, at: int) -> bool:
    """Whether a tag at this gap had no space on that side, as `&nbsp;` and `<br>` have none."""
    before, after, source = *draft.copies[at - 1 : at + 1], draft.source
    if draft.words[at] == "<tag>" and after > 0:
        return not source.spaced[after]
    is_inner = draft.words[at - 1] == "<tag>" and 0 <= before < len(source) - 1
    return (
        is_inner and not source.spaced[before + 1] and source.words[before + 1][-1] not in ".,:!?"
    )


def _inner_signs(source: Sentence) -> set[tuple[str, ...]]:
    """Those with no space on either side, as in HH:MM or a[0], each with the word after it."""
    glued = (n for n in range(1, len(source) - 1) if not any(source.spaced[n : n + 2]))
    return {tuple(source.words[n : n + 2]) for n in glued if source.words[n] in ":[=|+"}


def _endings(source: Sentence) -> set[tuple[str, ...]]:
    """Brackets that cling to a word, as in file(s), each with what they hold."""
    glued = (n for n in range(1, len(source) - 2) if not any(source.spaced[n : n + 3]))
    found = (source.words[n : n + 3] for n in glued if source.words[n - 1].isalpha())
    return {tuple(words) for words in found if words[::2] == ["(", ")"] and words[1].isalpha()}


def _shared_run(text: Sentence, at: int, source: Sentence, start: int) -> tuple[int, str]:
    """How many tokens of the text spell what some of the source do, and how those are typed."""
    best = (0, "")
    ours = ""
    theirs = ""
    i = at
    j = start
    while ours.startswith(theirs) or theirs.startswith(ours):
        # The capital of a first word alone says nothing.
        if ours == theirs != "" and _LATIN.fullmatch(text.words[i - 1]) and j > 1:
            best = i - at, source[start:j].text
        if len(ours) <= len(theirs) and i < len(text) and text.words[i] not in KINDS:
            ours = ours + text.words[i].removeprefix(CONTINUATION)
            i = i + 1
        elif len(ours) > len(theirs) and j < len(source) and source.words[j] not in KINDS:
            theirs = theirs + source.surfaces[j].lower().removeprefix(CONTINUATION)
            j = j + 1
        else:
            break
    return best if len(best[1].lower()) == len(best[1]) else (0, "")


def _with_typed_names(text: Sentence, source: Sentence) -> Sentence:
    """Latin words amid another script, as in "Erlend E. Aasland", are spelled as given."""
    surfaces = list(text.surfaces)
    spaced = list(text.spaced)
    at = 0
    while at < len(text):
        is_latin = _LATIN.fullmatch(text.words[at])
        runs = (_shared_run(text, at, source, start) for start in range(len(source)) if is_latin)
        size, typed = max(runs, key=lambda run: run[0], default=(0, ""))
        done = 0  # the two sides may cut the name into other tokens
        for place in range(at, at + size):
            gap = typed[done] == " "
            spaced[place] = spaced[place] if place == at else gap
            width = len(text.words[place].removeprefix(CONTINUATION))
            surfaces[place] = typed[done + gap : done + gap + width]
            done = done + gap + width
        at += max(size, 1)
    return Sentence(text.words, surfaces, spaced)


class Usage:
    """Counts of how sentences are written."""

    def __init__(
        self, sentences: Sequence[Sentence] = (), language: str = "", own: Conventions = _USUAL
    ) -> None:
        self.conventions = own
        self.language = language
        self.little_words = Counter[tuple[str, ...]]()
        self.spellings: Counter[tuple[str, str, bool]] = Counter()  # word, surface, is it first
        self.gaps: Counter[tuple[tuple[str, str], bool]] = Counter()  # shapes, is there a space
        self.at_literals: Counter[tuple[tuple[str, str], bool]] = Counter()  # likewise, by words
        self.add(sentences)

    def add(self, sentences: Sequence[Sentence]) -> None:
        for sentence in sentences:
            words = sentence.words
            self.little_words.update(contexts(words, self.language))
            self.spellings.update(zip(words, sentence.surfaces, _openings(words), strict=True))
            gaps = zip(_boundaries(words, self.conventions), sentence.spaced[1:], strict=True)
            self.gaps.update(compress(gaps, map(_starts_a_word, words[1:])))
            if not _CLINGING.isdisjoint(words):
                gaps = zip(pairwise(words), sentence.spaced[1:], strict=True)
                self.at_literals.update(x for x in gaps if not _CLINGING.isdisjoint(x[0]))


@dataclass
class Orthography:
    """The usual spelling of each word, and where spaces go."""

    wide: bool = False  # written without spaces, like Chinese
    capitalises: bool = True
    forms: dict[str, str] = field(default_factory=dict)  # the usual spelling, if not lower case
    spaces: dict[str, bool] = field(default_factory=dict)  # by the shapes of two neighbours

    @staticmethod
    def learn(usage: Usage, capitalises: bool | None = None) -> "Orthography":
        spellings = usage.spellings
        gaps = usage.gaps
        shapes: Counter[str] = Counter()
        initials: Counter[bool] = Counter()
        for (word, surface, opening), count in spellings.items():
            shapes[_shape(word)] += count
            if opening and word not in KINDS:
                initials[surface[0].isupper()] += count
        wide = shapes[_WIDE] > shapes[_NARROW] and usage.language != "ko"  # Hangul has spaces
        if capitalises is None:
            capitalises = not wide and initials[True] > initials[False]

        # A capital says nothing about a word where every word would have one.
        forms: dict[str, str] = {}
        for (word, surface, opening), _ in spellings.most_common():
            if word not in KINDS and not (opening and capitalises and case_of(surface) == TITLE):
                forms.setdefault(word, surface)
        if usage.language in _CAPITALISED_NOUNS:  # a word that only ever came first may well be one
            forms = {word: surface for word, surface, _ in spellings if word not in KINDS} | forms
        spaces = {
            " ".join(boundary): spaced
            for (boundary, spaced), count in gaps.items()
            if count >= gaps[boundary, not spaced] + _ENOUGH_EVIDENCE
        }
        # Some words cling to a literal, as Korean particles do. `+` marks a key of words.
        for (pair, spaced), count in usage.at_literals.items():
            ((left, right),) = _boundaries(pair, usage.conventions)
            usual = spaces.get(f"{left} {right}", _usually_spaced(left, right, wide))
            is_clear = count > 2 * usage.at_literals[pair, not spaced] + 1
            if _NARROW in (left, right) or _WIDE in (left, right):
                spaces |= {"+".join(pair): spaced} if is_clear and spaced != usual else {}
        forms = {word: form for word, form in forms.items() if form != word}
        return Orthography(wide, capitalises, forms, spaces)

    def spell(self, draft: Draft, language: str, own: Conventions = _USUAL) -> Sentence:
        """The tokens with their case, and with the spaces between them."""
        words = draft.words
        copies = draft.copies
        source = draft.source
        surfaces = self._surfaces(draft, language)
        spaced = [False] * len(words)
        for at, boundary in enumerate(_boundaries(words, own), 1):
            learned = self.spaces.get(" ".join(boundary))
            learned = self.spaces.get(f"{words[at - 1]}+{words[at]}", learned)
            spaced[at] = _usually_spaced(*boundary, self.wide) if learned is None else learned
            if copies[at] > 0 and copies[at] == copies[at - 1] + 1:
                spaced[at] = source.spaced[copies[at]]
            elif words[at].startswith(CONTINUATION) or (
                "<tag>" in boundary and _is_glued(draft, at)
            ):
                spaced[at] = False
        inner = _inner_signs(source)
        for at in (n for n in range(1, len(words) - 1) if tuple(words[n : n + 2]) in inner):
            spaced[at] = spaced[at + 1] = False
        endings = _endings(source)
        for at in (n for n in range(1, len(words) - 2) if tuple(words[n : n + 3]) in endings):
            spaced[at] = False
        text = Sentence(words, surfaces, spaced)
        return _with_typed_names(text, source) if self.wide or not self.capitalises else text

    def _surfaces(self, draft: Draft, language: str) -> list[str]:
        source = draft.source
        surfaces = []
        for word, copy, shape in zip(draft.words, draft.copies, draft.cases, strict=True):
            usual = self.forms.get(word, word)
            surface = usual if shape < 0 else in_case(word, usual, shape, language)
            surface = source.surfaces[copy] if copy >= 0 else surface
            surfaces.append(surface.removeprefix(CONTINUATION) or surface)
        return self.with_openings(surfaces, draft, language)

    def with_openings(self, surfaces: Sequence[str], draft: Draft, language: str) -> list[str]:
        """With a capital where a sentence starts, unless the source starts with none."""
        source = draft.source
        surfaces = list(surfaces)
        pairs = zip(source.words, source.surfaces, strict=True)
        first = next((x for word, x in pairs if any(map(str.isalnum, word))), "")
        is_fragment = first.islower() and first.lower() in source.words
        is_one_sentence = SENTENCE_ENDS.isdisjoint(source.words[:-1])
        openings = compress(range(len(surfaces)), _openings(draft.words))
        for number, at in enumerate(openings) if self.capitalises else ():
            is_ordinal = number and draft.words[at - 2] == NUMBER and is_one_sentence  # "29. dubna"
            if draft.words[at] not in KINDS and (number or not is_fragment) and not is_ordinal:
                own = language if draft.copies[at] < 0 else ""
                surfaces[at] = capitalised(surfaces[at], own)
        return surfaces
