"""What our modules add to a network's logits: a *gain* for each of a few subwords.

A module, such as one that reads a lexicon, suggests only M of the V subwords for each of B
sentences. Its gains are kept for just those, as to work on the whole vocabulary would take most of
a small network's time.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Gains(NamedTuple):
    """What a module adds to the logits of M subwords, at each of T steps."""

    ids: Tensor  # [B, M]
    values: Tensor  # [B, T, M]


def pooled(ids: Tensor, values: Tensor) -> Tensor:
    """Add up the `values` [B, T, M, ...] of equal `ids` [B, M], in the first place of each id.

    >>> pooled(torch.tensor([[7, 8, 7]]), torch.tensor([[[1, 2, 4]]])).tolist()
    [[[5, 2, 0]]]
    """
    ordered, order = ids.sort(stable=True)
    first_in_order = torch.searchsorted(ordered, ids.contiguous())
    first_place = order.gather(1, first_in_order)[:, None]  # [B, 1, M]
    further_axes = [1] * (values.dim() - 3)
    places = first_place.view(*first_place.shape, *further_axes).expand_as(values)
    return torch.zeros_like(values).scatter_add_(2, places, values)


def with_gains(logits: Tensor, gains: list[Gains]) -> Tensor:
    """The `logits` [B, T, V] with all these gains added."""
    if not gains:
        return logits
    values = torch.cat([gain.values.to(logits) for gain in gains], 2)
    ids = torch.cat([gain.ids for gain in gains], 1)
    return logits.scatter_add(2, ids[:, None].expand_as(values), values)
