"""Levenshtein distance with a whole column of the table in a few integers (Myers, 1999)."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import Ragged, positions, take

BLOCK_BITS = 62  # the rows of the table in one integer


def _count_bits(bits: Tensor) -> Tensor:
    bits = bits.long()
    bits = bits - ((bits >> 1) & 0x5555555555555555)
    bits = (bits & 0x3333333333333333) + ((bits >> 2) & 0x3333333333333333)
    return (((bits + (bits >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101) >> 56


def _next_column(blocks: Sequence[tuple[Tensor, Tensor, Tensor]], cells: Tensor) -> None:
    """In place. Each block hands the change in its last row down to the next."""
    gain: Tensor | int = 1
    loss = None
    for number, (matches, rises, falls) in enumerate(blocks, 1):
        equal = take(matches, cells) if loss is None else take(matches, cells).bitwise_or_(loss)
        free = (equal & rises).add_(rises).bitwise_xor_(rises).bitwise_or_(equal).bitwise_or_(falls)
        gains, losses = (free | rises).bitwise_not_().bitwise_or_(falls), free & rises
        carries = [x >> (BLOCK_BITS - 1) & 1 for x in (gains, losses) if number < len(blocks)]
        gains.add_(gains).add_(gain)
        losses = losses.add_(losses) if loss is None else losses.add_(losses).add_(loss)
        torch.bitwise_and(free, gains, out=falls)
        torch.bitwise_or(free.bitwise_or_(gains).bitwise_not_(), losses, out=rises)
        if carries:
            gain, loss = carries


class BitPatterns:
    """Rows of ids below `size`. A negative id matches nothing."""

    def __init__(self, patterns: Ragged, size: int) -> None:
        self.lengths, known = patterns.lengths, patterns.values >= 0
        words, member = patterns.values[known].unique(return_inverse=True)
        self.width = len(words) + 1
        self.column = words.new_zeros(size, dtype=torch.int32)
        self.column[words] = torch.arange(1, self.width, dtype=torch.int32, device=words.device)
        longest = int(self.lengths.max())
        dtype = torch.int16 if longest < 15 else torch.int32 if longest < 31 else torch.long
        blocks, rank = max(-(-longest // BLOCK_BITS), 1), patterns.rank[known]
        row = rank // BLOCK_BITS * len(patterns) + patterns.owner[known]
        bits = (1 << rank % BLOCK_BITS).to(dtype)
        matches = bits.new_zeros(blocks * len(patterns) * self.width)
        self.matches = matches.index_add_(0, row * self.width + member + 1, bits).view(blocks, -1)

    def distances(self, pattern: Tensor, texts: Ragged, text: Tensor) -> Tensor:
        """[P]: the distance of each pair of a pattern and a row of `texts`.

        `rises` and `falls` mark the rows of the current column that differ from the one above.
        `gains` and `losses` mark those that differ from the column before.
        """
        starts = take(texts.offsets, text)
        lengths = take(texts.offsets, text + 1) - starts
        order = (-lengths).int().argsort(stable=True)
        place, base = take(starts, order).int(), (take(pattern, order) * self.width).int()
        shape = len(self.matches), len(order)
        all_rises, all_falls = self.matches.new_full(shape, -1), self.matches.new_zeros(shape)
        blocks = list(zip(self.matches, all_rises, all_falls, strict=True))
        for count, run in groupby((len(order) - torch.bincount(lengths).cumsum(0)).tolist()[:-1]):
            at, own = place[:count], base[:count]
            active = [(matches, rises[:count], falls[:count]) for matches, rises, falls in blocks]
            for _ in run:
                _next_column(active, take(self.column, take(texts.values, at)).add_(own))
                at += 1
        rows = (
            take(self.lengths, take(pattern, order))
            - BLOCK_BITS * positions(shape[0], order)[:, None]
        )
        inside = (1 << rows.clamp(0, BLOCK_BITS)) - 1
        rises, falls = _count_bits(torch.stack([all_rises, all_falls]) & inside).sum(1)
        return lengths.index_add(0, order, rises - falls)
