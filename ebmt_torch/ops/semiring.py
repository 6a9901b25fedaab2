"""Semirings over log scores: times is +, zero is -inf, and only the sum differs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.ops.segments import segment_logsumexp, segment_max


def precise(scores: Tensor) -> Tensor:
    """At least float32: half precision is too coarse for a dynamic program."""
    return scores.to(torch.promote_types(scores.dtype, torch.float32))


def logsumexp(scores: Tensor, dim: int) -> Tensor:
    """torch.logsumexp, with zero gradient and not NaN where all scores are -inf."""
    empty = scores.isneginf().all(dim, keepdim=True)
    total = scores.masked_fill(empty, 0).logsumexp(dim)
    return total.masked_fill(empty.squeeze(dim), -torch.inf)


@dataclass(frozen=True)
class Semiring:
    """How alternatives add up: along a dimension, and within segments."""

    sum: Callable[[Tensor, int], Tensor]
    segment_sum: Callable[[Tensor, Tensor, int], Tensor]


MAX = Semiring(torch.amax, segment_max)
LOG = Semiring(logsumexp, segment_logsumexp)
