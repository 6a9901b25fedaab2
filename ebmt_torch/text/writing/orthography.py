"""Putting back the case and spaces that tokenising removed, as the corpus writes them.

`Usage` counts how a corpus is written, and `Orthography` learns from the counts. A word gets its
commonest spelling. Whether a space parts two tokens depends on their *shapes*: a symbol or a kind
of literal, such as `<number>`, is its own shape, and a word's shape is its kind of script.

A *literal* is a token that is copied, such as a number or a URL, and `KINDS` lists its kinds. A
`Sentence` has its tokens as `words` in lower case and as `surfaces` as they were written, and
`spaced` says whether a space came before each. `Conventions` are one corpus's oddities, such as
symbols that serve as letters.

For example, the words "paris", "!" have the shapes <narrow> and "!". By default, no space comes
between those. If a French corpus has one there in at least 3 more places than it has none, `spaces`
gets "<narrow> !": True. With "paris": "Paris" in `forms`, the output is then "Paris !".
"""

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
from ebmt_torch.text.sentence import SENTENCE_ENDS, Sentence, without_continuation
from ebmt_torch.text.writing.case import TITLE, capitalised, case_of, in_case
from ebmt_torch.text.writing.elision import contexts
from ebmt_torch.text.writing.quotations import starts_in_quotation, translation_starts_in_quotation
from ebmt_torch.text.writing.typed_names import with_typed_names

Neighbours = tuple[str, str]  # the words, or the shapes, on the two sides of a gap

# Shapes. They are saved in checkpoints, in the keys of `Orthography.spaces`.
_WIDE = "<wide>"  # a word in a script such as Chinese
_NARROW = "<narrow>"  # a word in any other script
_JOINED = "<joined>"  # a word that ends in the corpus's own separator
_ENCLITIC = "'clitic"  # such as 's
_PROCLITIC = "clitic'"  # such as l'
_OPENING_QUOTE = '"open'
_CLOSING_QUOTE = '"close'

_NO_SPACE_BEFORE = frozenset([*".,!?;:%)]}”’»…/'", "...", "::", _CLOSING_QUOTE, _ENCLITIC])
_NO_SPACE_AFTER = frozenset([*"([{“„‘«¿¡$£#/", _OPENING_QUOTE, _PROCLITIC, _JOINED])
_CLUNG_TO = frozenset([*KINDS, ")", "-"])  # some words, like Korean particles, attach to these
_APOSTROPHE_AND_LETTERS = regex.compile(r"'\p{L}+")  # 's
_ENDS_A_PHRASE = regex.compile(r"\p{Terminal_Punctuation}")  # ؟ or ।
_CAPITALISING_NOUNS = ("de", "lb")  # German and Luxembourgish
_ENOUGH_EVIDENCE = 3  # the lead in counts that overrules the usual spacing
_NO_CONVENTIONS = Conventions()


@lru_cache(maxsize=1 << 17)
def _shape(word: str, letters: str = "", separator: str = "") -> str:
    """The shape of a token, in a corpus whose `letters` are symbols that belong to words."""
    if word in KINDS or not any(x.isalnum() or x in letters for x in word):
        return word
    if separator and word.endswith(separator):
        return _JOINED
    if "'" not in letters:
        if _APOSTROPHE_AND_LETTERS.fullmatch(word):
            return _ENCLITIC
        if word.endswith("'"):
            return _PROCLITIC
    return _WIDE if _is_wide(word) else _NARROW


def _is_wide(shape: str) -> bool:
    return shape == _WIDE or unicodedata.east_asian_width(shape[0]) in ("W", "F")


@lru_cache(maxsize=1 << 17)
def _starts_a_word(word: str) -> bool:
    return not word.startswith(CONTINUATION)


def _shapes_at_gaps(
    words: Sequence[str], conventions: Conventions, starts_quoted: bool = False
) -> Iterator[Neighbours]:
    """For each gap between two tokens, the shapes on its two sides.

    With `starts_quoted`, the first straight quotation mark closes a quotation.
    """
    shapes = [_shape(word, conventions.letters, conventions.separator) for word in words]
    if '"' in words:
        is_open = starts_quoted
        for position, word in enumerate(words):
            if word == '"':
                is_open = not is_open
                shapes[position] = _OPENING_QUOTE if is_open else _CLOSING_QUOTE
    return pairwise(shapes)


def _usually_spaced(left: str, right: str, wide: bool) -> bool:
    """Whether a space parts two shapes, where the corpus does not say."""
    if left in _NO_SPACE_AFTER or right in _NO_SPACE_BEFORE or _ENDS_A_PHRASE.fullmatch(right):
        return False
    if wide:
        return not _is_wide(left) and not _is_wide(right)
    return True


def _openings(words: Sequence[str]) -> Iterator[bool]:
    """For each token, whether it is the first word of a sentence."""
    awaits_first_word = True
    for word in words:
        is_first_word = awaits_first_word and any(map(str.isalnum, word))
        yield is_first_word
        if word in SENTENCE_ENDS:
            awaits_first_word = True
        elif is_first_word:
            awaits_first_word = False


class Usage:
    """Counts of how sentences are written."""

    def __init__(
        self,
        sentences: Sequence[Sentence] = (),
        language: str = "",
        conventions: Conventions = _NO_CONVENTIONS,
    ) -> None:
        self.conventions = conventions
        self.language = language
        self.little_words = Counter[tuple[str, ...]]()  # for `Elision`
        # By a word, its surface, and whether it opens a sentence.
        self.spellings: Counter[tuple[str, str, bool]] = Counter()
        # By two shapes, and whether a space parts them.
        self.gaps: Counter[tuple[Neighbours, bool]] = Counter()
        # Likewise, but by two words, of which one is a literal, a bracket or a hyphen.
        self.gaps_by_words: Counter[tuple[Neighbours, bool]] = Counter()
        self.add(sentences)

    def add(self, sentences: Sequence[Sentence]) -> None:
        for sentence in sentences:
            words = sentence.words
            is_spaced = sentence.spaced[1:]  # for each gap
            self.little_words.update(contexts(words, self.language))
            self.spellings.update(zip(words, sentence.surfaces, _openings(words), strict=True))
            shapes = _shapes_at_gaps(words, self.conventions, starts_in_quotation(sentence))
            gaps = zip(shapes, is_spaced, strict=True)
            is_between_words = map(_starts_a_word, words[1:])  # and not between subwords
            self.gaps.update(compress(gaps, is_between_words))
            if _CLUNG_TO.isdisjoint(words):
                continue
            for neighbours, spaced in zip(pairwise(words), is_spaced, strict=True):
                if not _CLUNG_TO.isdisjoint(neighbours):
                    self.gaps_by_words[neighbours, spaced] += 1


def _learned_forms(usage: Usage, capitalises: bool) -> dict[str, str]:
    """The commonest spelling of each word, where that is not in lower case."""
    forms: dict[str, str] = {}
    for (word, surface, is_first), _ in usage.spellings.most_common():
        # At the start of a sentence any word has a capital, so that spelling is no evidence.
        is_forced = is_first and capitalises and case_of(surface) == TITLE
        if word not in KINDS and not is_forced:
            forms.setdefault(word, surface)
    # In these languages, a word that was only seen first in a sentence may well be a noun.
    if usage.language in _CAPITALISING_NOUNS:
        any_forms = {word: surface for word, surface, _ in usage.spellings if word not in KINDS}
        forms = any_forms | forms
    return {word: form for word, form in forms.items() if form != word}


def _learned_spaces(usage: Usage, wide: bool) -> dict[str, bool]:
    """The table `Orthography.spaces`."""
    spaces = {}
    for (shapes, spaced), count in usage.gaps.items():
        if count >= usage.gaps[shapes, not spaced] + _ENOUGH_EVIDENCE:
            spaces[" ".join(shapes)] = spaced
    for (words, spaced), count in usage.gaps_by_words.items():
        left, right = next(_shapes_at_gaps(words, usage.conventions))
        by_shapes = spaces.get(f"{left} {right}", _usually_spaced(left, right, wide))
        has_word = left in (_NARROW, _WIDE) or right in (_NARROW, _WIDE)
        is_clear = count > 2 * usage.gaps_by_words[words, not spaced] + 1
        if has_word and is_clear and spaced != by_shapes:
            spaces["+".join(words)] = spaced
    return spaces


@dataclass(frozen=True)
class Draft:
    """A translation that is yet to be written."""

    words: list[str]
    copies: list[int]  # the source token that each word is a copy of, or -1
    cases: list[int]  # the case of each, such as UPPER, or -1 for a word's usual spelling
    source: Sentence


def _is_tag_glued(draft: Draft, position: int) -> bool:
    """Whether a tag at the gap before `position` had no space on that side in the source.

    `&nbsp;` and `<br>` seldom have one.
    """
    source = draft.source
    left_copy = draft.copies[position - 1]
    right_copy = draft.copies[position]
    if draft.words[position] == "<tag>" and right_copy > 0:
        return not source.spaced[right_copy]
    if draft.words[position - 1] == "<tag>" and 0 <= left_copy < len(source) - 1:
        after_tag = left_copy + 1
        return not source.spaced[after_tag] and source.words[after_tag][-1] not in ".,:!?"
    return False


def _is_aside_after_number(draft: Draft, position: int) -> bool:
    """Whether the source has a space between this bracket and its number: "1 (old)", not "1(a)"."""
    if draft.words[position - 1 : position + 1] != [NUMBER, "("]:
        return False
    after_number = draft.copies[position - 1] + 1
    if not 0 < after_number < len(draft.source):
        return False
    return draft.source.words[after_number] == "(" and draft.source.spaced[after_number]


def _inner_signs(source: Sentence) -> list[list[str]]:
    """The signs with no space on either side, as in HH:MM or a[0], each with the word after it."""
    signs = []
    for position in range(1, len(source) - 1):
        span = slice(position, position + 2)
        if source.words[position] in ":[=|+" and not any(source.spaced[span]):
            signs.append(source.words[span])
    return signs


def _bracketed_endings(source: Sentence) -> list[list[str]]:
    """The endings that cling to a word, as in file(s), each as its three tokens."""
    endings = []
    for position in range(1, len(source) - 2):
        span = slice(position, position + 3)
        opening, ending, closing = source.words[span]
        is_ending = opening == "(" and ending.isalpha() and closing == ")"
        if is_ending and source.words[position - 1].isalpha() and not any(source.spaced[span]):
            endings.append(source.words[span])
    return endings


def _is_fragment(source: Sentence) -> bool:
    """Whether the source's first word is in lower case, and is no literal."""
    for word, surface in zip(source.words, source.surfaces, strict=True):
        if any(map(str.isalnum, word)):
            return surface.islower() and surface.lower() in source.words
    return False


@dataclass
class Orthography:
    """The usual spelling of each word, and where spaces go."""

    wide: bool = False  # written without spaces, like Chinese
    capitalises: bool = True  # a sentence starts with a capital
    forms: dict[str, str] = field(default_factory=dict)  # the usual spelling, if not lower case
    # Whether a space parts two shapes, by "left right", or two words, by "left+right".
    spaces: dict[str, bool] = field(default_factory=dict)

    @staticmethod
    def learn(usage: Usage, capitalises: bool | None = None) -> "Orthography":
        """Learn from a corpus's counts. `capitalises` is learned too, unless it is given."""
        shapes: Counter[str] = Counter()
        capital_starts = 0
        other_starts = 0
        for (word, surface, is_first), count in usage.spellings.items():
            shapes[_shape(word)] += count
            if is_first and word not in KINDS:
                if surface[0].isupper():
                    capital_starts += count
                else:
                    other_starts += count
        wide = shapes[_WIDE] > shapes[_NARROW] and usage.language != "ko"  # Hangul has spaces
        if capitalises is None:
            capitalises = not wide and capital_starts > other_starts
        forms = _learned_forms(usage, capitalises)
        return Orthography(wide, capitalises, forms, _learned_spaces(usage, wide))

    def spell(
        self, draft: Draft, language: str, conventions: Conventions = _NO_CONVENTIONS
    ) -> Sentence:
        """The tokens with their case, and with the spaces between them."""
        surfaces = self._surfaces(draft, language)
        text = Sentence(draft.words, surfaces, self._spaced(draft, conventions))
        if self.wide or not self.capitalises:
            return with_typed_names(text, draft.source)
        return text

    def _spaced(self, draft: Draft, conventions: Conventions) -> list[bool]:
        """For each token, whether a space comes before it."""
        words = draft.words
        spaced = [False] * len(words)
        starts_quoted = translation_starts_in_quotation(words, draft.source)
        for position, shapes in enumerate(_shapes_at_gaps(words, conventions, starts_quoted), 1):
            spaced[position] = self._has_space(draft, position, shapes)
        inner_signs = _inner_signs(draft.source)
        endings = _bracketed_endings(draft.source)
        for position in range(1, len(words) - 1):
            if words[position : position + 2] in inner_signs:
                spaced[position] = False
                spaced[position + 1] = False
            if words[position : position + 3] in endings:
                spaced[position] = False
        return spaced

    def _has_space(self, draft: Draft, position: int, shapes: Neighbours) -> bool:
        """Whether a space comes before this token. The source decides first, then the corpus."""
        word = draft.words[position]
        copy = draft.copies[position]
        if copy > 0 and copy == draft.copies[position - 1] + 1:  # neighbours in the source too
            return draft.source.spaced[copy]
        if word.startswith(CONTINUATION):
            return False
        if "<tag>" in shapes and _is_tag_glued(draft, position):
            return False
        if not self.wide and _is_aside_after_number(draft, position):
            return True
        left, right = shapes
        for key in (f"{draft.words[position - 1]}+{word}", f"{left} {right}"):
            if key in self.spaces:
                return self.spaces[key]
        return _usually_spaced(left, right, self.wide)

    def _surfaces(self, draft: Draft, language: str) -> list[str]:
        """Each token with its case."""
        surfaces = []
        for word, copy, case in zip(draft.words, draft.copies, draft.cases, strict=True):
            usual = self.forms.get(word, word)
            if copy >= 0:
                surface = draft.source.surfaces[copy]
            elif case >= 0:
                surface = in_case(word, usual, case, language)
            else:
                surface = usual
            surfaces.append(without_continuation(surface))
        return self.with_openings(surfaces, draft, language)

    def with_openings(self, surfaces: Sequence[str], draft: Draft, language: str) -> list[str]:
        """Put a capital where a sentence starts, unless the source starts with none."""
        surfaces = list(surfaces)
        if not self.capitalises:
            return surfaces
        is_one_sentence = SENTENCE_ENDS.isdisjoint(draft.source.words[:-1])
        openings = compress(range(len(surfaces)), _openings(draft.words))
        for sentence_number, position in enumerate(openings):
            if draft.words[position] in KINDS:
                continue
            if sentence_number == 0:
                if _is_fragment(draft.source):
                    continue
            elif is_one_sentence and draft.words[position - 2] == NUMBER:
                continue  # the point was that of an ordinal, as in Czech "29. dubna" (29 April)
            is_copied = draft.copies[position] >= 0  # and so not in this language
            surfaces[position] = capitalised(surfaces[position], "" if is_copied else language)
        return surfaces
