"""Levenshtein distance with a whole column of the table in one integer (Myers, 1999)."""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import Ragged, take

LONGEST_PATTERN = 62


def _count_bits(bits: Tensor) -> Tensor:
    bits = bits.long()
    bits = bits - ((bits >> 1) & 0x5555555555555555)
    bits = (bits & 0x3333333333333333) + ((bits >> 2) & 0x3333333333333333)
    return (((bits + (bits >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101) >> 56


class BitPatterns:
    """Rows of up to LONGEST_PATTERN ids below `size`. A negative id matches nothing."""

    def __init__(self, patterns: Ragged, size: int) -> None:
        self.lengths, known = patterns.lengths, patterns.values >= 0
        words, member = patterns.values[known].unique(return_inverse=True)
        self.width = len(words) + 1
        self.column = words.new_zeros(size, dtype=torch.int32)
        self.column[words] = torch.arange(1, self.width, dtype=torch.int32, device=words.device)
        longest = int(self.lengths.max())
        dtype = torch.int16 if longest < 15 else torch.int32 if longest < 31 else torch.long
        cells = patterns.owner[known] * self.width + member + 1
        bits = (1 << patterns.rank[known]).to(dtype)
        self.matches = bits.new_zeros(len(patterns) * self.width).index_add_(0, cells, bits)

    def distances(self, pattern: Tensor, texts: Ragged, text: Tensor) -> Tensor:
        """[P]: the distance of each pair of a pattern and a row of `texts`.

        `rises` and `falls` mark the rows of the current column that differ from the one above.
        """
        starts = take(texts.offsets, text)
        lengths = take(texts.offsets, text + 1) - starts
        order = (-lengths).int().argsort(stable=True)
        place, base = take(starts, order).int(), (take(pattern, order) * self.width).int()
        all_rises, all_falls = (
            self.matches.new_full(order.shape, -1),
            self.matches.new_zeros(order.shape),
        )
        for count in (len(order) - torch.bincount(lengths).cumsum(0)).tolist()[:-1]:
            words = take(texts.values, place[:count])
            equal = take(self.matches, take(self.column, words).add_(base[:count]))
            rises, falls = all_rises[:count], all_falls[:count]
            free = (
                (equal & rises)
                .add_(rises)
                .bitwise_xor_(rises)
                .bitwise_or_(equal)
                .bitwise_or_(falls)
            )
            gains, losses = (free | rises).bitwise_not_().bitwise_or_(falls), free & rises
            gains = gains.add_(gains).add_(1)
            torch.bitwise_and(free, gains, out=falls)
            torch.bitwise_or(free.bitwise_or_(gains).bitwise_not_(), losses.add_(losses), out=rises)
            place[:count] += 1
        inside = take((1 << self.lengths) - 1, take(pattern, order))
        change = _count_bits(all_rises & inside) - _count_bits(all_falls & inside)
        return lengths.index_add(0, order, change)
