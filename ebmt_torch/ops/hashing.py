"""64-bit keys for pairs and sequences of ids. Products wrap around, by design."""

from torch import Tensor

from ebmt_torch.ops.ragged import Ragged, take

_LOW_HALF = (1 << 32) - 1  # a mask of 32 bits
HASH_BASE = 0x2545F4914F6CDD1D  # of the polynomial hash; it is odd, so that no product loses bits
# Odd multipliers that spread an id over all 64 bits.
_SCRAMBLERS = (0x5851F42D4C957F2D, 0x369DEA0F31A53F85)


def pack(high: Tensor, low: Tensor) -> Tensor:
    """An exact key for two ids below 2**31. Keys sort by `high`, then by `low`."""
    return (high << 32) | low


def unpack(keys: Tensor) -> tuple[Tensor, Tensor]:
    return keys >> 32, keys & _LOW_HALF


def unpacked_lists(keys: Ragged) -> list[list[tuple[int, int]]]:
    return [[(key >> 32, key & _LOW_HALF) for key in row] for row in keys.tolist()]


def scramble(keys: Tensor) -> Tensor:
    mixed = (keys + HASH_BASE).mul_(_SCRAMBLERS[0])  # no id may give 0, the hash of nothing
    return mixed.bitwise_xor_(mixed >> 32).mul_(_SCRAMBLERS[1])


def extend_hash(prefix: Tensor, symbol: Tensor) -> Tensor:
    """The hash of a sequence with one more symbol. The empty sequence hashes to 0."""
    return scramble(symbol).add(prefix, alpha=HASH_BASE)


def hash_shift(lengths: Tensor) -> Tensor:
    """The factor for which hash(a + b) = hash(a) * hash_shift(len(b)) + hash(b)."""
    longest = int(lengths.max()) if len(lengths) else 0
    factors = lengths.new_full((longest + 1,), HASH_BASE)
    factors[0] = 1
    return take(factors.cumprod(0), lengths)


def hash_rows(rows: Ragged) -> Tensor:
    following = take(rows.lengths, rows.owner) - rows.rank - 1
    return rows.with_values(scramble(rows.values) * hash_shift(following)).sum()


def hash_columns(first: Tensor, *others: Tensor) -> Tensor:
    keys = scramble(first)
    for column in others:
        keys = extend_hash(keys, column)
    return keys
