"""A relative clause as one tag for each of its characters.

A clause is a body, the relativiser 的 ("that"), and the noun that it describes. This sentence says
"I read the new book that mother wrote":

    我       看       妈     妈    写     的           新    书
    I        read     mother       write  that         new   book
    OUTSIDE  OUTSIDE  FIRST  BODY  BODY   RELATIVISER  NOUN  LAST

A CRF chooses the best row of tags from the *emissions*, the scores of each tag at each character.
This module rules out the rows that are no clauses. Shapes: B texts of up to T characters.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.components.clauses.marks import DE
from ebmt_torch.models.tagging.crf import CRF
from ebmt_torch.ops.ragged import Ragged

OUTSIDE, FIRST, BODY, RELATIVISER, NOUN, LAST = range(6)
TAG_COUNT = 6

_EDGE = TAG_COUNT  # the start or the end of the text, as `CRF` numbers it
_MAY_FOLLOW = {
    _EDGE: (OUTSIDE, FIRST, _EDGE),
    OUTSIDE: (OUTSIDE, FIRST, _EDGE),
    FIRST: (BODY, RELATIVISER),
    BODY: (BODY, RELATIVISER),
    RELATIVISER: (NOUN, LAST),
    NOUN: (NOUN, LAST),
    LAST: (OUTSIDE, FIRST, _EDGE),
}
_RULED_OUT = -1e4  # finite, so that a gradient through it is too
_PAUSES = "。!?,;:"
_NARROW_MARKS = str.maketrans("，！？：；（）", ",!?:;()")


def folded(text: str) -> str:
    """The text with ASCII punctuation marks, as treebanks and everyday text differ in them."""
    return text.translate(_NARROW_MARKS)


def clause_crf() -> CRF:
    """A CRF in which every clause has a body, a 的 and a noun, in that order."""
    allowed = torch.zeros(TAG_COUNT + 1, TAG_COUNT + 1, dtype=torch.bool)
    for tag, next_tags in _MAY_FOLLOW.items():
        allowed[tag, list(next_tags)] = True
    return CRF(TAG_COUNT, allowed)


def clause_tags(start: int, de: int, end: int) -> list[int]:
    """The tags of the characters from `start` up to `end`, of which the one at `de` is the 的.

    >>> clause_tags(0, 2, 4) == [FIRST, BODY, RELATIVISER, LAST]
    True
    """
    body = [FIRST] + [BODY] * (de - start - 1)
    noun = [NOUN] * (end - de - 2) + [LAST]
    return [*body, RELATIVISER, *noun]


def code_points(texts: Sequence[str], device: torch.device) -> Ragged:
    """A row for each text, with the Unicode number of each character."""
    return Ragged.from_lists([list(map(ord, text)) for text in texts], device)


def constrained(emissions: Tensor, texts: Sequence[str]) -> Tensor:
    """Change `emissions` [B, T, tags] so that only 的 is a relativiser, and no pause is LAST."""
    codes = code_points(texts, emissions.device).padded()  # [B, T]
    pause_codes = codes.new_tensor([ord(pause) for pause in _PAUSES])
    is_pause = torch.isin(codes, pause_codes)
    penalties = torch.zeros_like(emissions)
    penalties[:, :, RELATIVISER] = _RULED_OUT * (codes != ord(DE))
    penalties[:, :, LAST] = _RULED_OUT * is_pause
    return emissions + penalties
