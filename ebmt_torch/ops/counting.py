"""Counting the keys of a stream, in memory that grows only with the distinct ones."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from ebmt_torch.ops.parallel import gathered, local_map, rank_count
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.segments import segment_sum

Item = TypeVar("Item")
_LEAST_MERGED = 1 << 20  # keys; merging fewer would cost more than it saves


class KeyCounter:
    """Sums amounts by key, over many batches.

    `like` is an empty tensor [0, ...] of what is summed for each key.
    """

    def __init__(self, like: Tensor) -> None:
        self._keys = [like.new_zeros(0, dtype=torch.long)]
        self._sums = [like]
        self._waiting = 0

    def add(self, keys: Tensor, amounts: Tensor | None = None) -> None:
        """By default, each counts once."""
        if amounts is None:
            keys, amounts = keys.unique(return_counts=True)
        self._keys.append(keys)
        self._sums.append(amounts.to(self._sums[0].dtype))
        self._waiting += len(keys)
        # Merging when the list has doubled sorts each key only a few times.
        if self._waiting > max(len(self._keys[0]), _LEAST_MERGED):
            self.totals()

    def totals(self) -> tuple[Tensor, Tensor]:
        """The sorted keys, and the sum of each."""
        keys, member = torch.cat(self._keys).unique(return_inverse=True)
        sums = segment_sum(torch.cat(self._sums), member, len(keys))
        self._keys = [keys]
        self._sums = [sums]
        self._waiting = 0
        return keys, sums

    def totals_of_ranks(self) -> tuple[Tensor, Tensor]:
        """Of what all the ranks have added."""
        own = self.totals()
        if rank_count() == 1:
            return own
        self._keys, self._sums = map(gathered, own)
        return self.totals()


def number_keys(
    keys_of: Callable[[Item], Tensor], items: Sequence[Item], device: torch.device
) -> tuple[list[Tensor], Tensor]:
    """Each item's keys as int32 rows of a sorted table of the keys on all ranks; and that table."""

    def numbered(item: Item) -> tuple[Tensor, Tensor]:
        distinct, member = keys_of(item).unique(return_inverse=True)
        return member.int(), distinct

    counter = KeyCounter(torch.zeros(0, 0, device=device))
    parts = []
    for member, distinct in local_map(numbered, items, device):
        counter.add(distinct, distinct.new_zeros(len(distinct), 0))
        parts.append((member, distinct))
    table = counter.totals_of_ranks()[0]
    for member, distinct in parts:
        rows = torch.searchsorted(table, distinct, out_int32=True)
        member.copy_(take(rows, member.flatten()).view_as(member))
    return [member for member, _ in parts], table
