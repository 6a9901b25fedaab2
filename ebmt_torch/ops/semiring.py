"""Arithmetic on scores that are logarithms: a product becomes a sum, and zero becomes -inf."""

import torch
from torch import Tensor


def precise(scores: Tensor) -> Tensor:
    """The scores in float32 or better, as half precision is too coarse for a dynamic program."""
    return scores.to(torch.promote_types(scores.dtype, torch.float32))


def logsumexp(scores: Tensor, dim: int) -> Tensor:
    """torch.logsumexp, with zero gradient and not NaN where all scores are -inf."""
    empty = scores.isneginf().all(dim, keepdim=True)
    total = scores.masked_fill(empty, 0).logsumexp(dim)
    return total.masked_fill(empty.squeeze(dim), -torch.inf)
