"""Counting the keys of a stream, in memory that grows only with the distinct ones.

A *key* is an int64 that stands for something, such as a pair of words. A *rank* is one process of a
distributed job. `segment_sum(values, group, count)` sums the values of each group.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from ebmt_torch.ops.parallel import gather_from_processes, local_map, process_count
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.segments import segment_sum

Item = TypeVar("Item")
_LEAST_MERGED = 1 << 20  # keys; merging fewer would cost more than it saves


class KeyCounter:
    """Sums amounts by key, over many batches.

    `like` is an empty tensor [0, ...] of what is summed for each key.

    >>> counter = KeyCounter(like=torch.zeros(0, dtype=torch.long))
    >>> counter.add(torch.tensor([7, 5, 7]))
    >>> counter.add(torch.tensor([7]))
    >>> counter.totals()
    (tensor([5, 7]), tensor([1, 3]))
    """

    def __init__(self, like: Tensor) -> None:
        self._keys = [like.new_zeros(0, dtype=torch.long)]
        self._sums = [like]
        self._waiting = 0  # how many keys were added since the lists were last merged

    def add(self, keys: Tensor, amounts: Tensor | None = None) -> None:
        """Add these amounts to the sums of their keys. By default, each key counts once."""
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
        """As `totals`, but of what all the processes of a distributed job have added."""
        keys, sums = self.totals()
        if process_count() == 1:
            return keys, sums
        self._keys = gather_from_processes(keys)
        self._sums = gather_from_processes(sums)
        return self.totals()


def number_keys(
    keys_of: Callable[[Item], Tensor], items: Sequence[Item], device: torch.device
) -> tuple[list[Tensor], Tensor]:
    """Replace the keys of each item by their rows in one sorted table of all the distinct keys.

    It gives each item's rows as int32, and the table, which has the keys of all ranks. Items with
    the keys [70, 50] and [90, 70] get the rows [1, 0] and [2, 1] in the table [50, 70, 90].
    """

    def numbered(item: Item) -> tuple[Tensor, Tensor]:
        distinct, member = keys_of(item).unique(return_inverse=True)
        return member.int(), distinct

    # First each item numbers its own keys. Only the keys are wanted, so the sums have no columns.
    counter = KeyCounter(torch.zeros(0, 0, device=device))
    parts = []
    for member, distinct in local_map(numbered, items, device):
        counter.add(distinct, distinct.new_zeros(len(distinct), 0))
        parts.append((member, distinct))
    table = counter.totals_of_ranks()[0]

    # Then those numbers are replaced, in place, by rows of the shared table.
    for member, distinct in parts:
        rows = torch.searchsorted(table, distinct, out_int32=True)
        member.copy_(take(rows, member.flatten()).view_as(member))
    return [member for member, _ in parts], table
