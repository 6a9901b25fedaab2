"""Hints for the aligner: source positions that a target word is likely to link to.

A hint is a position, or -1 for none. One from an encoder has its probability in its high bits,
and a word then has a row of several.
"""

import math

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


def are_graded(hints: Ragged | None) -> bool:
    """Whether they come from an encoder."""
    return hints is not None and hints.values.dim() > 1


def read_hints(hints: Ragged) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The target token, source position, probability and factor of each."""
    values = hints.values.long().flatten()
    at = where_true(values >= 0)
    values = take(values, at)
    token = at // math.prod(hints.values.shape[1:])
    prob = (values >> _POSITION_BITS) / _STEPS
    position = values & ((1 << _POSITION_BITS) - 1)
    factor = (1 + _LIKELY_FACTOR * prob).masked_fill(prob == 0, _SURE_FACTOR)
    return token, position, prob.masked_fill(prob == 0, 1), factor


def link_probs(source: Ragged, target: Ragged) -> Tensor:
    """[B, I, J], from rows of an encoder's states: high where two words choose each other."""
    rows, columns = (normalize(x.padded_vectors(), dim=2) for x in (source, target))
    inside = (
        length_mask(source.lengths, source.width)[:, :, None]
        & length_mask(target.lengths, target.width)[:, None]
    )
    logits = (rows @ columns.mT / _TEMPERATURE).masked_fill(~inside, -1e4)
    return ((logits.log_softmax(1) + logits.log_softmax(2)) / 2).exp() * inside


def similarity_hints(source: Ragged, target: Ragged, sure: Ragged) -> Ragged:
    """A row for each target word: its `sure` hint, and then those of the states."""
    probs = pad(link_probs(source, target), (0, 0, 0, _PER_WORD))
    probs, position = probs.mT[target.owner, target.rank].topk(_PER_WORD)
    steps = (_STEPS * probs).round().long()
    is_spare = (steps == 0) | (position == sure.values[:, None])
    likely = ((steps << _POSITION_BITS) | position).masked_fill(is_spare, -1)
    return sure.with_values(torch.column_stack([sure.values.long(), likely]).int())
