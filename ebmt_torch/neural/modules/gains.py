"""Gains for a few subwords. To work on all the logits would take most of a small network's time."""

from typing import NamedTuple

import torch
from torch import Tensor


class Gains(NamedTuple):
    """What a module adds to the logits of M subwords, at each of T steps."""

    ids: Tensor  # [B, M]
    values: Tensor  # [B, T, M]


def pooled(ids: Tensor, values: Tensor) -> Tensor:
    """`values` [B, T, M, ...], with all of one id in `ids` [B, M] moved to its first place."""
    ordered, order = ids.sort(stable=True)
    first = order.gather(1, torch.searchsorted(ordered, ids.contiguous()))[:, None]
    places = first.view(*first.shape, *[1] * (values.dim() - 3)).expand_as(values)
    return torch.zeros_like(values).scatter_add_(2, places, values)


def with_gains(logits: Tensor, gains: list[Gains]) -> Tensor:
    """`logits` are [B, T, V]."""
    if not gains:
        return logits
    values = torch.cat([x.values.to(logits) for x in gains], 2)
    ids = torch.cat([x.ids for x in gains], 1)
    return logits.scatter_add(2, ids[:, None].expand_as(values), values)
