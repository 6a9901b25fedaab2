"""A tokenised sentence, and cutting one that is too long.

A *literal* is a token that is copied and not translated, such as a number or a URL. The models see
only its *kind*, such as `<number>`. A *pause* is a comma, a colon or the like. With a limit of 4
tokens, "a b , c d e" is cut after its pause, into "a b ," and "c d e".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import regex

from ebmt_torch.text.segmenters import CONTINUATION

SENTENCE_ENDS = frozenset(".!?。！？")
_TRAILERS = SENTENCE_ENDS | frozenset(")]”’」』）")  # may follow the mark that ends a sentence
_PAUSES = frozenset(",;:，；：、")
# A character of Chinese or Japanese: 漢, ひ or 。
_UNSPACED = regex.compile(r"[\p{Script_Extensions=Han}\p{Script_Extensions=Hiragana}\p{Katakana}]")
_ABBREVIATION = 2  # tokens: a word and its point. Anything longer counts as a clause


class Token(NamedTuple):
    """One token of a translation."""

    word: int  # its id
    copy: int = -1  # the position of the source token that it is a copy of, or -1
    case: int = -1  # LOWER, TITLE, UPPER or MIXED, or -1 for the word's usual case


@dataclass(frozen=True)
class Sentence:
    """The tokens of a text, as three lists of equal length.

    >>> Sentence(["wait", "<number>", "!"], ["Wait", "5", "!"], [False, True, False]).text
    'Wait 5!'
    """

    words: list[str]  # as the models see them: lower case, and a literal as its kind
    surfaces: list[str]  # as written
    spaced: list[bool]  # whether a space came before

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, span: slice) -> "Sentence":
        return Sentence(self.words[span], self.surfaces[span], self.spaced[span])

    @staticmethod
    def of_words(words: Sequence[str]) -> "Sentence":
        """A space comes before each word, except beside a Chinese or Japanese character."""
        spaced = []
        for previous, word in pairwise(["", *words]):
            both_sides = previous[-1:] + word[:1]
            spaced.append(not _UNSPACED.search(both_sides))
        return Sentence(list(words), list(words), spaced)

    @staticmethod
    def cat(parts: Sequence["Sentence"]) -> "Sentence":
        whole = Sentence([], [], [])
        for part in parts:
            whole.words.extend(part.words)
            whole.surfaces.extend(part.surfaces)
            whole.spaced.extend(part.spaced)
        return whole

    @property
    def text(self) -> str:
        """The tokens joined again, with the spaces that they had."""
        pieces = []
        for is_spaced, surface in zip(self.spaced, self.surfaces, strict=True):
            if is_spaced:
                pieces.append(" ")
            pieces.append(without_continuation(surface))
        return "".join(pieces).strip()

    def _possible_starts(self) -> list[int]:
        """The places after the marks that can end a sentence, and after any closing brackets."""
        starts = []
        has_ended = False
        for position, word in enumerate(self.words):
            is_closing_quote = word == '"' and not self.spaced[position]
            if has_ended and word not in _TRAILERS and not is_closing_quote:
                starts.append(position)
                has_ended = False
            if word in SENTENCE_ENDS:
                has_ended = True
        return starts

    @property
    def later_starts(self) -> list[int]:
        """Where each sentence but the first starts. None starts in "Art. 5" or "approx. five".

        A sentence seldom starts in lower case. But if the text itself does, then a later one may
        too, provided that more than two tokens stand on each side of the cut.
        """
        starts = [0]
        is_casual = bool(self.surfaces) and self.surfaces[0].islower()
        for position in self._possible_starts():
            first = self.surfaces[position][0]
            if first.isdigit() or first in _PAUSES:
                continue
            tokens_before = position - starts[-1]
            tokens_after = len(self) - position
            is_between_clauses = min(tokens_before, tokens_after) > _ABBREVIATION
            if not first.islower() or (is_casual and is_between_clauses):
                starts.append(position)
        return starts[1:]

    def _next_cut(self, start: int, limit: int) -> int:
        """The end of a piece: after its last pause, unless that leaves it very short."""
        for end in range(start + limit, start + limit // 4, -1):
            if self.words[end - 1] in _PAUSES:
                return end
        return start + limit

    def split(self, limit: int, paragraph: int | None = None) -> list["Sentence"]:
        """Pieces of 1 to `limit` tokens, cut at pauses where possible.

        A text of over `paragraph` tokens (by default, `limit`) is first cut into its sentences.
        """
        if len(self) <= min(limit, paragraph or limit):
            return [self] if self.words else []
        pieces = []
        for start, end in pairwise([0, *self._possible_starts(), len(self)]):
            while end - start > limit:
                cut = self._next_cut(start, limit)
                pieces.append(self[start:cut])
                start = cut
            pieces.append(self[start:end])
        return pieces


def without_continuation(surface: str) -> str:
    """A subword without the ## that joins it to the one before. A token that is just ## stays."""
    if surface == CONTINUATION:
        return surface
    return surface.removeprefix(CONTINUATION)
