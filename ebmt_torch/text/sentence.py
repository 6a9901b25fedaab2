"""A tokenised sentence, and cutting one that is too long."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import regex

from ebmt_torch.text.segmenters import CONTINUATION

SENTENCE_ENDS = frozenset(".!?。！？")
_PAUSES = frozenset(",;:，；：、")
_UNSPACED = regex.compile(r"[\p{Script_Extensions=Han}\p{Script_Extensions=Hiragana}\p{Katakana}]")
_CLAUSE = 2  # tokens; what is no longer may be an abbreviation and its point
_TRAILERS = SENTENCE_ENDS | frozenset(")]”’」』）")


class Token(NamedTuple):
    """One token of a translation."""

    word: int
    copy: int = -1  # the position of the source token that it is a copy of
    case: int = -1  # its shape, if not the usual one


@dataclass(frozen=True)
class Sentence:
    """The tokens of a text, as three lists of equal length."""

    words: list[str]  # as the models see them: lower case, and a literal as its kind
    surfaces: list[str]  # as written
    spaced: list[bool]  # whether a space came before

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, span: slice) -> "Sentence":
        return Sentence(self.words[span], self.surfaces[span], self.spaced[span])

    @staticmethod
    def of_words(words: Sequence[str]) -> "Sentence":
        """Spaced, but for beside a Chinese or Japanese character."""
        spaced = [not _UNSPACED.search(x[-1:] + y[:1]) for x, y in pairwise(["", *words])]
        return Sentence(list(words), list(words), spaced)

    @staticmethod
    def cat(parts: Sequence["Sentence"]) -> "Sentence":
        return Sentence(
            [word for part in parts for word in part.words],
            [surface for part in parts for surface in part.surfaces],
            [spaced for part in parts for spaced in part.spaced],
        )

    @property
    def text(self) -> str:
        """The tokens joined again, with the spaces that they had."""
        tokens = (surface.removeprefix(CONTINUATION) or surface for surface in self.surfaces)
        return "".join(
            " " * x + token for x, token in zip(self.spaced, tokens, strict=True)
        ).strip()

    def _starts(self) -> list[int]:
        """The places after the marks that can end a sentence."""
        starts = []
        ended = False
        for at, word in enumerate(self.words):
            closes = word in _TRAILERS or (word == '"' and not self.spaced[at])
            if ended and not closes:
                starts.append(at)
            ended = word in SENTENCE_ENDS or (ended and closes)
        return starts

    @property
    def later_starts(self) -> list[int]:
        """Of its sentences but the first. None starts in "Art. 5" or "approx. five".

        If even the first starts in lower case, then so may any that follows a whole clause.
        """
        starts = [0]
        is_casual = bool(self.surfaces) and self.surfaces[0].islower()
        for at in self._starts():
            first = self.surfaces[at][0]
            is_clause = min(at - starts[-1], len(self) - at) > _CLAUSE
            if not (first.isdigit() or first in _PAUSES):
                starts += [at] if not first.islower() or (is_casual and is_clause) else []
        return starts[1:]

    def split(self, limit: int, paragraph: int | None = None) -> list["Sentence"]:
        """Pieces of 1 to `limit` tokens, cut at pauses where possible.

        A text of over `paragraph` tokens (by default, `limit`) is first cut into its sentences.
        """
        if len(self) <= min(limit, paragraph or limit):
            return [self] if self.words else []
        pieces = []
        for start, end in pairwise([0, *self._starts(), len(self)]):
            while end - start > limit:
                window = range(start + limit, start + limit // 4, -1)
                cut = next((at for at in window if self.words[at - 1] in _PAUSES), start + limit)
                pieces.append(self[start:cut])
                start = cut
            pieces.append(self[start:end])
        return pieces
