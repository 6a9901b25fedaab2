"""Modules whose tensors take their size from the data."""

import json
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ebmt_torch.ops.fitting import refill
from ebmt_torch.ops.hashing import scramble
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true


def empty_ids() -> nn.Buffer:
    return nn.Buffer(torch.zeros(0, dtype=torch.long))


def narrowest(largest: int) -> torch.dtype:
    """The smallest type for integers of up to this size, and their negatives."""
    return next(
        x
        for x in (torch.int8, torch.int16, torch.int32, torch.long)
        if largest <= torch.iinfo(x).max
    )


def narrowed(values: Tensor) -> Tensor:
    return values.to(narrowest(max(int(values.max()), -int(values.min())) if values.numel() else 0))


class Resizable(nn.Module):
    """A module that is built empty. Loading gives each tensor its saved shape and integer type."""

    # Buffers of one integer that may be None, and are then left out of the saved state.
    optional_numbers: ClassVar[tuple[str, ...]] = ()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        for name in self.optional_numbers:
            number = next(self.buffers()).new_zeros((), dtype=torch.long)
            setattr(self, name, number if prefix + name in state_dict else None)
        is_replaced = metadata.get("assign_to_params_buffers")  # then only the shape is needed
        for name, tensor in (*self.named_parameters(), *self.named_buffers()):
            saved = state_dict.get(prefix + name)
            if saved is None:
                continue
            dtype = (
                tensor.dtype
                if tensor.is_floating_point() and saved.is_floating_point()
                else saved.dtype
            )
            if (saved.shape, dtype) != (tensor.shape, tensor.dtype):
                room = tensor.new_empty(() if is_replaced else saved.shape, dtype=dtype)
                if isinstance(tensor, nn.Parameter):
                    refill(tensor, room.expand(saved.shape))
                else:
                    tensor.data = room.expand(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)


class RaggedTable(Resizable):
    """A `Ragged` that moves and is saved with its module."""

    def __init__(self, dtype: torch.dtype = torch.long) -> None:
        super().__init__()
        self._dtype = dtype
        self.values: Tensor = nn.Buffer(torch.zeros(0, dtype=dtype))
        self.offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: Tensor) -> Ragged:
        return self.rows[rows].long()

    @property
    def rows(self) -> Ragged:
        return Ragged(self.values, self.offsets)

    def store(self, rows: Ragged) -> None:
        self.values = rows.values.to(self._dtype)
        self.offsets = rows.offsets


class GrowingTable(RaggedTable):
    """Rows that come later are kept apart, so that the first ones are never copied.

    `rows`, `values` and `offsets` are those of the first ones.
    """

    def __init__(self, dtype: torch.dtype = torch.long) -> None:
        super().__init__(dtype)
        self.later = RaggedTable()

    def __len__(self) -> int:
        return super().__len__() + len(self.later)

    def __getitem__(self, rows: Tensor) -> Ragged:
        if not len(self.later):
            return super().__getitem__(rows)
        size = super().__len__()
        early = where_true(rows < size)
        late = where_true(rows >= size)
        parts = super().__getitem__(take(rows, early)), self.later[take(rows, late) - size]
        return Ragged.cat(parts)[torch.cat([early, late]).argsort()]

    def append(self, rows: Ragged) -> None:
        self.later.store(Ragged.cat([self.later.rows, rows.long()]))


class KeyIndex(Resizable):
    """Maps distinct int64 keys to their row numbers: the backbone of every sparse table.

    A cuckoo hash. A key lives in one of two slots, so a lookup is a fixed number of gathers.
    """

    _ROUNDS = 500
    _KEYS_PER_STEP = 1 << 21

    def __init__(self) -> None:
        super().__init__()
        self.keys: Tensor = empty_ids()
        self.slots: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.int32))
        self._shifts: Tensor = nn.Buffer(torch.tensor([[33], [2]]), persistent=False)
        self._old_shifts: Tensor = nn.Buffer(torch.tensor([[35], [8]]), persistent=False)

    def __len__(self) -> int:
        return len(self.keys)

    def store(self, keys: Tensor) -> None:
        self.keys = keys
        for share in (2.2, 2.6, 4, 16):  # two slots a key are the least that can hold them
            if self._place(int(share * len(keys)) + 8 | 1):
                return
        raise ValueError("the keys of an index must be distinct")

    def _homes(self, keys: Tensor, size: int) -> Tensor:
        """[2, N]."""
        if size % 2 == 0:  # a power of two, from format 1
            return (scramble(keys) >> self._old_shifts).bitwise_and_(size - 1)
        fractions = (scramble(keys) >> self._shifts).bitwise_and_((1 << 31) - 1)
        return fractions.mul_(size).bitwise_right_shift_(31)

    def _place(self, size: int) -> bool:
        keys = self.keys
        slots = keys.new_full((size,), -1, dtype=torch.int32)
        is_second = torch.zeros_like(keys, dtype=torch.bool)  # which home each tries next
        for start in range(0, len(keys), self._KEYS_PER_STEP):
            homeless = start + positions(min(self._KEYS_PER_STEP, len(keys) - start), keys)
            for _ in range(self._ROUNDS):
                first, second = self._homes(take(keys, homeless), size)
                wanted = torch.where(take(is_second, homeless), second, first)
                evicted = take(slots, wanted)
                rows = homeless.int()
                slots.scatter_reduce_(0, wanted, rows, "amax", include_self=False)
                # A winner leaves the former holder homeless, and a loser itself.
                homeless = torch.where(take(slots, wanted) == rows, evicted, rows).long()
                if not len(homeless := homeless[homeless >= 0]):
                    break
                is_second[homeless] = ~take(is_second, homeless)
            else:
                return False
        self.slots = slots.clamp_(min=0)  # a free slot fails the key comparison
        return True

    def _probe(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """[2, N] each: the rows in the homes of a vector of keys, and whether they have those."""
        rows = take(self.slots, self._homes(keys, len(self.slots)).view(-1))
        return rows.view(2, -1), take(self.keys, rows).view(2, -1) == keys

    def find(self, keys: Tensor) -> Tensor:
        """The row of each key, or -1. Any shape."""
        if not len(self.keys):
            return torch.full_like(keys, -1)
        rows, hits = self._probe(keys.reshape(-1))
        # Arithmetic on masks is several times faster than torch.where on a CPU.
        return rows.add_(1).mul_(hits).amax(0).sub_(1).long().view(keys.shape)

    def find_or_first(self, keys: Tensor) -> Tensor:
        """For a vector, in a table whose row 0 stands for any missing key. The rows are int32."""
        rows, hits = self._probe(keys)
        return rows.mul_(hits).amax(0)


class SortedIndex(KeyIndex):
    """For a table of one batch, where placing the keys would take longer than all its lookups."""

    def store(self, keys: Tensor) -> None:
        self.keys = keys
        self._ordered, self._order = keys.sort()

    def find(self, keys: Tensor) -> Tensor:
        if not len(self.keys):
            return torch.full_like(keys, -1)
        at = torch.searchsorted(self._ordered[:-1], keys)
        return self._order.take(at).masked_fill_(self._ordered.take(at) != keys, -1)


def lookup(values: Tensor, rows: Tensor, default: float) -> Tensor:
    """values[rows], with `default` where a row is outside the table. Any shape of `rows`."""
    if not len(values):
        return values.new_full(rows.shape, default)
    inside = rows.clamp(0, len(values) - 1)
    found = take(values, inside.reshape(-1)).view(rows.shape)
    return found.masked_fill(inside != rows, default)


def find_sorted(ordered: Tensor, keys: Tensor) -> Tensor:
    """The first place of each key in a sorted vector, or -1: `KeyIndex.find` for a single use."""
    if not len(ordered):
        return torch.full_like(keys, -1)
    at = torch.searchsorted(ordered[:-1], keys)
    return at.masked_fill_(take(ordered, at.view(-1)).view_as(at) != keys, -1)


def json_tensor(data: Any) -> Tensor:
    """JSON data as bytes, which safetensors can hold."""
    return torch.frombuffer(bytearray(json.dumps(data).encode()), dtype=torch.uint8)


def tensor_json(saved: Tensor) -> Any:
    return json.loads(saved.cpu().numpy().tobytes())
