"""Levenshtein distance with a whole column of the table in a few integers (Myers, 1999)."""

import torch
from torch import Tensor

from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import Ragged, buckets, positions, take, take_columns

BLOCK_BITS = 62  # the rows of the table in one integer
_CELLS_PER_STEP = 1 << 21  # words of the texts that are compared at once


def _count_bits(bits: Tensor) -> Tensor:
    bits = bits.long()
    bits = bits - ((bits >> 1) & 0x5555555555555555)
    bits = (bits & 0x3333333333333333) + ((bits >> 2) & 0x3333333333333333)
    return (((bits + (bits >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101) >> 56


def _last_columns(matches: Tensor, lengths: Tensor) -> Tensor:
    """[2, blocks, P]: where each table's last column rises and falls, from matches [blocks, J, P].

    `free` marks the cells that equal their diagonal neighbour. `no_gains` and `losses` compare a
    column with the one before. Each block hands those of its last row down to the next.
    """
    ends = list[Tensor]()
    carries = None
    for number, block in enumerate(matches, 1):
        rises = [torch.full_like(block[0], -1)]
        falls = [torch.zeros_like(block[0])]
        handed: list[Tensor] = []
        for column, equal in enumerate(block.unbind()):
            rise = rises[-1]
            fall = falls[-1]
            equal = equal if carries is None else equal | carries[column, 1]
            free = (equal & rise).add_(rise).bitwise_xor_(rise).bitwise_or_(equal).bitwise_or_(fall)
            no_gains = (free | rise).bitwise_xor_(fall)
            losses = free & rise
            shifted = (
                no_gains + no_gains
                if carries is None
                else carries[column, 0].add(no_gains, alpha=2)
            )
            both = free & shifted
            falls.append(free.bitwise_xor_(both))
            rise = shifted.bitwise_xor_(both).add_(losses, alpha=2)
            rises.append(rise if carries is None else rise.add_(carries[column, 1]))
            handed += [no_gains, losses] if number < len(matches) else []
        if handed:
            carries = (torch.stack(handed) >> (BLOCK_BITS - 1) & 1).view(-1, 2, len(lengths))
        ends += [torch.stack(x).gather(0, lengths[None])[0] for x in (rises, falls)]
    return torch.stack(ends).view(-1, 2, len(lengths)).transpose(0, 1)


class BitPatterns:
    """Sequences as bit masks, ready to be compared with many others.

    Rows of ids below `size`. A negative id matches nothing.
    """

    def __init__(self, patterns: Ragged, size: int) -> None:
        self.lengths = patterns.lengths
        known = patterns.values >= 0
        words, member = patterns.values[known].unique(return_inverse=True)
        self.width = len(words) + 1
        self.column = words.new_zeros(size, dtype=torch.int32)
        self.column[words] = torch.arange(1, self.width, dtype=torch.int32, device=words.device)
        longest = int(self.lengths.max())
        dtype = torch.int16 if longest < 15 else torch.int32 if longest < 31 else torch.long
        blocks = max(-(-longest // BLOCK_BITS), 1)
        rank = patterns.rank[known]
        row = rank // BLOCK_BITS * len(patterns) + patterns.owner[known]
        bits = (1 << rank % BLOCK_BITS).to(dtype)
        matches = bits.new_zeros(blocks * len(patterns) * self.width)
        self.matches = matches.index_add_(0, row * self.width + member + 1, bits).view(blocks, -1)

    def distances(self, pattern: Tensor, texts: Ragged, text: Tensor) -> Tensor:
        """[P]: the distance of each pair of a pattern and a row of `texts`."""
        starts = take(texts.offsets, text)
        lengths = take(texts.offsets, text + 1) - starts
        result = lengths.clone()
        base = (pattern * self.width).int()
        rows = (
            take(self.lengths, pattern) - BLOCK_BITS * positions(len(self.matches), text)[:, None]
        )
        inside = (1 << rows.clamp_(0, BLOCK_BITS)) - 1
        budget = _CELLS_PER_STEP * growth(text.device) // len(self.matches)
        for part in buckets(lengths, budget, 1):
            own = take(lengths, part)
            columns = positions(max(int(own[-1]), 1), own).int()[:, None]
            places = (take(starts, part).int() + columns).clamp_(max=len(texts.values) - 1)
            cells = take(self.column, take(texts.values, places.view(-1))).view_as(places)
            cells = cells.add_(take(base, part)).view(-1)
            matches = torch.stack([take(x, cells) for x in self.matches]).view(-1, *places.shape)
            bits = _last_columns(matches, own) & take_columns(inside, part)
            rises, falls = _count_bits(bits).sum(1)
            result.index_add_(0, part, rises - falls)
        return result
