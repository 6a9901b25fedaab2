"""Modules whose tensors take their size from the data."""

from typing import Any

import torch
from torch import Tensor, nn

from ebmt_torch.ops.hashing import scramble
from ebmt_torch.ops.ragged import Ragged, positions, take


def empty_ids() -> nn.Buffer:
    return nn.Buffer(torch.zeros(0, dtype=torch.long))


class Resizable(nn.Module):
    """Built empty; `load_state_dict` gives each tensor the shape it was saved with."""

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        is_replaced = metadata.get("assign_to_params_buffers")  # then only the shape is needed
        for name, tensor in (*self.named_parameters(), *self.named_buffers()):
            saved = state_dict.get(prefix + name)
            if saved is not None and saved.shape != tensor.shape:
                tensor.data = tensor.new_empty(() if is_replaced else saved.shape).expand(
                    saved.shape
                )
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)


class RaggedTable(Resizable):
    """A `Ragged` that moves and is saved with its module."""

    def __init__(self, dtype: torch.dtype = torch.long) -> None:
        super().__init__()
        self.values: Tensor = nn.Buffer(torch.zeros(0, dtype=dtype))
        self.offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: Tensor) -> Ragged:
        chosen = self.rows[rows]
        return chosen.with_values(chosen.values.long())

    @property
    def rows(self) -> Ragged:
        return Ragged(self.values, self.offsets)

    def store(self, rows: Ragged) -> None:
        self.values, self.offsets = rows.values.to(self.values.dtype), rows.offsets


class KeyIndex(Resizable):
    """Maps distinct int64 keys to their row numbers: the backbone of every sparse table.

    A cuckoo hash. A key lives in one of two slots, so a lookup is a fixed number of gathers.
    """

    _ROUNDS = 200

    def __init__(self) -> None:
        super().__init__()
        self.keys: Tensor = empty_ids()
        self.slots: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.int32))

    def __len__(self) -> int:
        return len(self.keys)

    def store(self, keys: Tensor) -> None:
        self.keys = keys
        bits = (5 * len(keys) // 2).bit_length()
        for attempt in range(4):
            if self._place(1 << (bits + attempt)):
                return
        raise ValueError("the keys of an index must be distinct")

    def _homes(self, keys: Tensor, size: int) -> tuple[Tensor, Tensor]:
        mixed = scramble(keys)
        return (mixed >> 35).bitwise_and_(size - 1), (mixed >> 8).bitwise_and_(size - 1)

    def _place(self, size: int) -> bool:
        home, other = self._homes(self.keys, size)
        slots = self.keys.new_full((size,), -1)
        homeless = positions(len(self.keys), self.keys)
        for _ in range(self._ROUNDS):
            if not len(homeless):
                self.slots = slots.clamp(min=0).int()  # a free slot fails the key comparison
                return True
            wanted = home[homeless]
            evicted = slots[wanted].unique()
            slots.scatter_reduce_(0, wanted, homeless, "amax", include_self=False)
            homeless = torch.cat([homeless[slots[wanted] != homeless], evicted[evicted >= 0]])
            home[homeless], other[homeless] = other[homeless], home[homeless]
        return False

    def find(self, keys: Tensor) -> Tensor:
        """The row of each key, or -1. Any shape."""
        if not len(self.keys):
            return torch.full_like(keys, -1)
        flat = keys.reshape(-1)
        first, second = (take(self.slots, home) for home in self._homes(flat, len(self.slots)))
        # Arithmetic on masks is several times faster than torch.where on a CPU.
        first, second = ((row + 1).mul_(take(self.keys, row) == flat) for row in (first, second))
        return torch.maximum(first, second).sub_(1).long().view(keys.shape)


def lookup(values: Tensor, rows: Tensor, default: float) -> Tensor:
    """values[rows], with `default` where a row is outside the table. Any shape of `rows`."""
    if not len(values):
        return values.new_full(rows.shape, default)
    inside = rows.clamp(0, len(values) - 1)
    found = take(values, inside.reshape(-1)).view(rows.shape)
    return found.masked_fill(inside != rows, default)


def find_sorted(ordered: Tensor, keys: Tensor) -> Tensor:
    """The first place of each key in a sorted vector, or -1: `KeyIndex.find` for a single use."""
    at = torch.searchsorted(ordered, keys)
    return at.masked_fill((at == len(ordered)) | (lookup(ordered, at, 0) != keys), -1)
