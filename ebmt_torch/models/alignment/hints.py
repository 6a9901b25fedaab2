"""Hints for the aligner: source positions that a target word is likely to link to.

A *sure* hint is just a position, such as that of an equal token, or -1 for none. A *graded* hint
comes from a pretrained encoder, and has its probability in the bits above the position. A word
then has a row of several hints. The aligner multiplies each hinted link's probability by a factor.

So the hint 3 says that a word surely links to source position 3, and (800 << 16) | 3 says so with
the probability 0.8. Hints come as a `Ragged`: one entry for each target word of the batch, end to
end, where `owner` gives the word's sentence and `rank` its position there. Shapes: B sentence
pairs, of up to I source and J target words.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ebmt_torch.ops.ragged import Ragged, length_mask, take, where_true

_SURE_FACTOR = 1000.0  # multiplies the probability of a link between two equal tokens
_LIKELY_FACTOR = 100.0  # likewise, for a link that the encoder is sure of
_STEPS = 1000  # a hint holds its probability in thousandths
_POSITION_BITS = 16  # the low bits of a hint
_PER_WORD = 4  # the encoder's hints for one target word
_TEMPERATURE = 0.03  # of cosines


class HintedLinks(NamedTuple):
    """The H links that have a hint."""

    token: Tensor  # [H]: the target word, counted through the whole batch
    position: Tensor  # [H]: the source word, counted within its sentence
    prob: Tensor  # [H]: 1 for a sure hint
    factor: Tensor  # [H]: what the link's probability is multiplied by


def are_graded(hints: Ragged | None) -> bool:
    """Whether the hints come from an encoder, and so each word has a row of them."""
    return hints is not None and hints.values.dim() > 1


def read_hints(hints: Ragged) -> HintedLinks:
    """Unpack the hints that are not -1."""
    codes = hints.values.long().flatten()
    given = where_true(codes >= 0)
    codes = take(codes, given)
    hints_per_word = math.prod(hints.values.shape[1:])
    token = given // hints_per_word
    prob = (codes >> _POSITION_BITS) / _STEPS
    position = codes & ((1 << _POSITION_BITS) - 1)
    is_sure = prob == 0  # it has no bits above its position
    factor = (1 + _LIKELY_FACTOR * prob).masked_fill(is_sure, _SURE_FACTOR)
    return HintedLinks(token, position, prob.masked_fill(is_sure, 1), factor)


def link_probs(source: Ragged, target: Ragged) -> Tensor:
    """[B, I, J]: how surely two words choose each other, given an encoder's vector for each word.

    With a softmax over their cosines, that is sqrt(p(source word | target word) * p(the reverse)).
    """
    source_vectors = normalize(source.padded_vectors(), dim=2)  # [B, I, H]
    target_vectors = normalize(target.padded_vectors(), dim=2)  # [B, J, H]
    source_mask = length_mask(source.lengths, source.width)
    target_mask = length_mask(target.lengths, target.width)
    inside = source_mask[:, :, None] & target_mask[:, None]
    logits = (source_vectors @ target_vectors.mT / _TEMPERATURE).masked_fill(~inside, -1e4)
    return ((logits.log_softmax(1) + logits.log_softmax(2)) / 2).exp() * inside


def similarity_hints(source: Ragged, target: Ragged, sure: Ragged) -> Ragged:
    """Give each target word a row: its `sure` hint, then graded ones from the words' vectors."""
    # Further source positions of probability 0 give `topk` enough to choose from.
    probs = pad(link_probs(source, target), (0, 0, 0, _PER_WORD))
    probs = probs.mT[target.owner, target.rank]  # [target words, source positions]
    probs, position = probs.topk(_PER_WORD)
    steps = (_STEPS * probs).round().long()
    is_useless = (steps == 0) | (position == sure.values[:, None])
    graded = ((steps << _POSITION_BITS) | position).masked_fill(is_useless, -1)
    return sure.with_values(torch.column_stack([sure.values.long(), graded]).int())
