"""64-bit keys for pairs and sequences of ids, so that they can be sorted and looked up as numbers.

`pack` gives an exact key for two ids. A sequence gets a polynomial hash: its scrambled ids are the
digits of a number in base `HASH_BASE`. Products overflow and wrap around, by design.

So the hash of [a, b] is `scramble(a) * HASH_BASE + scramble(b)`. A `Ragged` holds rows of ids end
to end in `values`. An id's `owner` is its row, and its `rank` its position there.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
"""

import torch
from torch import Tensor

from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.ragged import Ragged, positions, take

_LOW_HALF = (1 << 32) - 1  # a mask of 32 bits
HASH_BASE = 0x2545F4914F6CDD1D  # of the polynomial hash; it is odd, so that no product loses bits
# Odd multipliers that spread an id over all 64 bits.
_SCRAMBLERS = (0x5851F42D4C957F2D, 0x369DEA0F31A53F85)


def pack(high: Tensor, low: Tensor) -> Tensor:
    """An exact key for two ids below 2**31. Keys sort by `high`, then by `low`.

    >>> unpack(pack(torch.tensor([3]), torch.tensor([4])))
    (tensor([3]), tensor([4]))
    """
    return (high << 32) | low


def unpack(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The two ids that `pack` made each key of."""
    return keys >> 32, keys & _LOW_HALF


def unpacked_lists(keys: Ragged) -> list[list[tuple[int, int]]]:
    """Rows of packed keys, as Python lists of pairs of ids."""
    rows = []
    for row in keys.tolist():
        rows.append([(key >> 32, key & _LOW_HALF) for key in row])
    return rows


def scramble(keys: Tensor) -> Tensor:
    """The hash of each single id. Ids that are close get hashes that are far apart."""
    mixed = (keys + HASH_BASE).mul_(_SCRAMBLERS[0])  # no id may give 0, the hash of nothing
    return mixed.bitwise_xor_(mixed >> 32).mul_(_SCRAMBLERS[1])


def extend_hash(prefix: Tensor, symbol: Tensor) -> Tensor:
    """The hash of a sequence with one more symbol. The empty sequence hashes to 0."""
    return scramble(symbol).add(prefix, alpha=HASH_BASE)


def _powers(highest: int, like: Tensor) -> Tensor:
    """HASH_BASE to the powers 0 to `highest`."""
    factors = like.new_full((highest + 1,), HASH_BASE)
    factors[0] = 1
    return factors.cumprod(0)


def hash_shift(lengths: Tensor) -> Tensor:
    """The factor for which hash(a + b) = hash(a) * hash_shift(len(b)) + hash(b)."""
    longest = int(lengths.max()) if len(lengths) else 0
    return take(_powers(longest, lengths), lengths)


@fused(simd=False, ids="N", owner="N", ends="R", powers="L")
def _hash_rows(ids: Tensor, owner: Tensor, ends: Tensor, powers: Tensor) -> Tensor:
    following = take(ends, owner) - positions(ids.shape[0], ids) - 1  # how many ids come after each
    terms = scramble(ids) * take(powers, following)
    return torch.zeros_like(ends).index_add_(0, owner, terms)


def hash_rows(rows: Ragged) -> Tensor:
    """[rows]: the hash of each row, as `extend_hash` would build it from left to right."""
    powers = _powers(rows.longest, rows.offsets)
    return _hash_rows(rows.values, rows.owner, rows.offsets[1:], powers)


def hash_columns(first: Tensor, *others: Tensor) -> Tensor:
    """The hashes of sequences that are given by column: all their first ids, and so on."""
    keys = scramble(first)
    for column in others:
        keys = extend_hash(keys, column)
    return keys
