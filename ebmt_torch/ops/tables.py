"""Tables: modules whose tensors take their size from the data.

Such a module is built empty, and is filled by training or by loading. `KeyIndex` is the hash table
under every sparse table: it finds the row of a key, and other tensors hold the values by row.
`take(values, rows)` is a faster `values[rows]`. A `Ragged` holds rows of different lengths, as one
flat tensor of values with the offset of each row.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
"""

import json
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ebmt_torch.ops.fitting import refill
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.hashing import scramble
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true

_INTEGER_TYPES = (torch.int8, torch.int16, torch.int32, torch.long)
_31_BITS = (1 << 31) - 1


def empty_ids() -> nn.Buffer:
    return nn.Buffer(torch.zeros(0, dtype=torch.long))


def narrowest(largest: int) -> torch.dtype:
    """The smallest type for integers of up to this size, and their negatives."""
    wide_enough = (dtype for dtype in _INTEGER_TYPES if largest <= torch.iinfo(dtype).max)
    return next(wide_enough)


def narrowed(values: Tensor) -> Tensor:
    """The same integers, in the smallest type that holds them."""
    largest = max(int(values.max()), -int(values.min())) if values.numel() else 0
    return values.to(narrowest(largest))


class Resizable(nn.Module):
    """A module that is built empty. Loading gives each tensor its saved shape and integer type."""

    # Buffers of one integer that may be None, and are then left out of the saved state.
    optional_numbers: ClassVar[tuple[str, ...]] = ()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        """torch calls this to load each module. It would refuse a tensor of another shape."""
        for name in self.optional_numbers:
            number = next(self.buffers()).new_zeros((), dtype=torch.long)
            setattr(self, name, number if prefix + name in state_dict else None)
        # With `assign=True` the saved tensors replace ours, which so need a shape but no memory.
        is_replaced = metadata.get("assign_to_params_buffers")
        for name, tensor in (*self.named_parameters(), *self.named_buffers()):
            saved = state_dict.get(prefix + name)
            if saved is None:
                continue
            are_floats = tensor.is_floating_point() and saved.is_floating_point()
            dtype = tensor.dtype if are_floats else saved.dtype  # a module keeps its precision
            if tensor.shape == saved.shape and tensor.dtype == dtype:
                continue
            storage = tensor.new_empty(() if is_replaced else saved.shape, dtype=dtype)
            resized = storage.expand(saved.shape)
            if isinstance(tensor, nn.Parameter):
                refill(tensor, resized)
            else:
                tensor.data = resized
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
    """A table to which rows can be appended.

    Those are kept apart, in `later`, so that the first rows are never copied. `rows`, `values` and
    `offsets` have only the first rows.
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
        early_rows = super().__getitem__(take(rows, early))
        late_rows = self.later[take(rows, late) - size]
        as_asked = torch.cat([early, late]).argsort()
        return Ragged.cat([early_rows, late_rows])[as_asked]

    def append(self, rows: Ragged) -> None:
        self.later.store(Ragged.cat([self.later.rows, rows.long()]))


def _homes(keys: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The two slots in which each key may live, in a table of `size` slots."""
    hashes = scramble(keys)
    # 31 bits of the hash are read as a fraction of 2**31, and that fraction of `size` is taken.
    first = ((hashes >> 33) & _31_BITS) * size >> 31
    second = ((hashes >> 2) & _31_BITS) * size >> 31
    return first, second


def cuckoo_rows(slots: Tensor, stored: Tensor, keys: Tensor) -> Tensor:
    """The row of each of the `keys` [N] among those `stored`, or -1, by a `KeyIndex`'s `slots`."""
    first, second = (take(slots, home) for home in _homes(keys, slots.shape[0]))
    # Each home gives its row plus 1 if that has the key, and else 0. Arithmetic on masks is several
    # times faster than torch.where on a CPU.
    from_first = (first + 1) * (take(stored, first) == keys)
    from_second = (second + 1) * (take(stored, second) == keys)
    return torch.maximum(from_first, from_second).long() - 1


@fused(simd=False, slots="S", stored="K", keys="N")
def _find(slots: Tensor, stored: Tensor, keys: Tensor) -> Tensor:
    return cuckoo_rows(slots, stored, keys)


class KeyIndex(Resizable):
    """Maps distinct int64 keys to their row numbers: the backbone of every sparse table.

    It is a cuckoo hash (Pagh and Rodler, 2004). Each key has two *homes* among the slots, and one
    of them holds its row number. So a lookup is a fixed number of gathers.

    >>> index = KeyIndex()
    >>> index.store(torch.tensor([70, 30, 50]))
    >>> index.find(torch.tensor([50, 40])).tolist()
    [2, -1]
    """

    _ROUNDS = 500  # of evictions, before more slots are tried
    _KEYS_PER_STEP = 1 << 21

    def __init__(self) -> None:
        super().__init__()
        self.keys: Tensor = empty_ids()
        self.slots: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.int32))

    def __len__(self) -> int:
        return len(self.keys)

    def store(self, keys: Tensor) -> None:
        """Replace the keys with these [N]. The row of each is its place among them."""
        self.keys = keys
        for slots_per_key in (2.2, 2.6, 4, 16):  # two are the least that can hold the keys
            size = int(slots_per_key * len(keys)) + 8
            if self._place(size | 1):  # odd, by which it is told from a table of format 1
                return
        raise ValueError("the keys of an index must be distinct")

    def _place(self, size: int) -> bool:
        """Try to fill `size` slots. Returns whether every key got a home.

        In each round, all homeless keys claim a home at once, and evict the keys that live there.
        A key that is evicted, or loses its claim, tries its other home in the next round.
        """
        keys = self.keys
        slots = keys.new_full((size,), -1, dtype=torch.int32)
        is_second = torch.zeros_like(keys, dtype=torch.bool)  # which home each tries next
        for start in range(0, len(keys), self._KEYS_PER_STEP):
            count = min(self._KEYS_PER_STEP, len(keys) - start)
            homeless = start + positions(count, keys)  # rows of keys
            for _ in range(self._ROUNDS):
                first, second = _homes(take(keys, homeless), size)
                wanted = torch.where(take(is_second, homeless), second, first)
                evicted = take(slots, wanted)
                rows = homeless.int()
                # Of several claims to one slot, the highest row wins.
                slots.scatter_reduce_(0, wanted, rows, "amax", include_self=False)
                # If a key won its slot, the former holder is now homeless. If it lost, it still is.
                homeless = torch.where(take(slots, wanted) == rows, evicted, rows).long()
                homeless = homeless[homeless >= 0]  # -1 is the holder of a slot that was free
                if not len(homeless):
                    break
                is_second[homeless] = ~take(is_second, homeless)
            if len(homeless):
                return False
        self.slots = slots.clamp_(min=0)  # free slots name row 0; a lookup compares keys anyway
        return True

    def find(self, keys: Tensor) -> Tensor:
        """The row of each key, or -1. The keys may have any shape."""
        if not len(self.keys):
            return torch.full_like(keys, -1)
        return _find(self.slots, self.keys, keys.reshape(-1)).view(keys.shape)


class SortedIndex(KeyIndex):
    """An index by binary search, for a table of one batch, where hashing would not pay."""

    def store(self, keys: Tensor) -> None:
        self.keys = keys
        self._ordered, self._order = keys.sort()

    def find(self, keys: Tensor) -> Tensor:
        if not len(self.keys):
            return torch.full_like(keys, -1)
        places = torch.searchsorted(self._ordered[:-1], keys)  # so never past the last key
        rows = self._order.take(places)
        return rows.masked_fill_(self._ordered.take(places) != keys, -1)


def lookup(values: Tensor, rows: Tensor, default: float) -> Tensor:
    """`values[rows]`, with `default` where a row is outside the table. `rows` may have any shape.

    >>> lookup(torch.tensor([7, 8]), torch.tensor([1, -1, 2]), default=0).tolist()
    [8, 0, 0]
    """
    if not len(values):
        return values.new_full(rows.shape, default)
    inside = rows.clamp(0, len(values) - 1)
    gathered = take(values, inside.reshape(-1)).view(rows.shape)
    return gathered.masked_fill(inside != rows, default)


def find_sorted(ordered: Tensor, keys: Tensor) -> Tensor:
    """The first place of each key in a sorted vector, or -1: `KeyIndex.find` for a single use."""
    if not len(ordered):
        return torch.full_like(keys, -1)
    places = torch.searchsorted(ordered[:-1], keys)  # so never past the last key
    is_missing = take(ordered, places.view(-1)).view_as(places) != keys
    return places.masked_fill_(is_missing, -1)


def json_tensor(data: Any) -> Tensor:
    """JSON data as bytes, which safetensors can hold."""
    return torch.frombuffer(bytearray(json.dumps(data).encode()), dtype=torch.uint8)


def tensor_json(saved: Tensor) -> Any:
    """The reverse of `json_tensor`."""
    return json.loads(saved.cpu().numpy().tobytes())
