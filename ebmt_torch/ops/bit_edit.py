"""Levenshtein distance with a whole column of the table in a few integers (Myers, 1999).

The table has a row for each word of a *pattern*, and a column for each word of a *text*. Going down
a column, a cell differs from the one above by +1, 0 or -1. So two bit masks hold a column: `rise`
has the rows where it goes up, and `fall` those where it goes down. A dozen bitwise operators then
give the next column. The distance is the text's length, plus the last column's rises, less its
falls. A pattern that is too long for one integer is cut into *blocks* of rows.

For the pattern "a b c" and the text "a c", the table is:

             a  c
          0  1  2
       a  1  0  1     the last column falls,
       b  2  1  1     stays level,
       c  3  2  1     and stays level, so the distance is 2 + 0 - 1 = 1

P pairs are compared at once, and their texts have up to J words. A `Ragged` holds rows of ids end
to end in `values`, with their starts in `offsets`. A value's `owner` is its row, and its `rank` its
position there. `take(values, index)` is `values[index]`, and `positions` is `arange`.
"""

import math

import torch
from torch import Tensor

from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import Ragged, buckets, positions, take, take_columns

BLOCK_BITS = 62  # the rows of the table in one integer
_CELLS_PER_STEP = 1 << 21  # words of the texts that are compared at once


def _count_bits(bits: Tensor) -> Tensor:
    """Sums the bits in pairs, then in fours, in bytes, and at last over all the bytes.

    >>> _count_bits(torch.tensor([0b1011, 0])).tolist()
    [3, 0]
    """
    bits = bits.long()
    bits = bits - ((bits >> 1) & 0x5555555555555555)
    bits = (bits & 0x3333333333333333) + ((bits >> 2) & 0x3333333333333333)
    bits = (bits + (bits >> 4)) & 0x0F0F0F0F0F0F0F0F
    return (bits * 0x0101010101010101) >> 56


def _block_columns(
    matches: Tensor, carries: Tensor | None, hands_down: bool
) -> tuple[list[Tensor], list[Tensor], Tensor | None]:
    """The rises and the falls [P] of each column of one block, and its carries for the next block.

    `matches` [J, P] has the rows whose word equals the text's. Going right along a row, a cell may
    gain 1 or lose 1. `carries` [J, 2, P] say whether the row above the block did not gain, and
    whether it lost. Operators work in place where they can, as that is quicker.
    """
    rises = [torch.full_like(matches[0], -1)]  # the first column is 0, 1, 2, ...
    falls = [torch.zeros_like(matches[0])]
    changes = []
    for column, equal in enumerate(matches.unbind()):
        rise = rises[-1]
        fall = falls[-1]
        if carries is not None:
            equal = equal | carries[column, 1]
        # `free` has the cells that equal their diagonal neighbour. The addition's carry passes a
        # match on down the rising rows below it.
        free = (equal & rise).add_(rise).bitwise_xor_(rise).bitwise_or_(equal).bitwise_or_(fall)
        no_gain = (free | rise).bitwise_xor_(fall)
        loss = free & rise
        # Doubling moves each bit one row down.
        if carries is None:
            no_gain_above = no_gain + no_gain
        else:
            no_gain_above = carries[column, 0].add(no_gain, alpha=2)
        level = free & no_gain_above
        falls.append(free.bitwise_xor_(level))
        rise = no_gain_above.bitwise_xor_(level).add_(loss, alpha=2)
        if carries is not None:
            rise.add_(carries[column, 1])
        rises.append(rise)
        if hands_down:
            changes += [no_gain, loss]
    if not hands_down:
        return rises, falls, None
    last_row = (torch.stack(changes) >> (BLOCK_BITS - 1)) & 1
    return rises, falls, last_row.view(-1, 2, matches.shape[1])


def _last_columns(matches: Tensor, lengths: Tensor) -> Tensor:
    """[2, blocks, P]: where each table's last column rises and falls. `matches`: [blocks, J, P]."""
    ends = []
    carries = None
    for number, block in enumerate(matches, 1):
        rises, falls, carries = _block_columns(block, carries, hands_down=number < len(matches))
        for columns in (rises, falls):
            ends.append(torch.stack(columns).gather(0, lengths[None])[0])
    return torch.stack(ends).view(-1, 2, len(lengths)).transpose(0, 1)


def _narrowest_type(longest: int) -> torch.dtype:
    """The smallest type with a bit for each word of a pattern, as narrow integers are quicker."""
    if longest < 15:
        return torch.int16
    return torch.int32 if longest < 31 else torch.long


class BitPatterns:
    """Sequences of ids below `size` as bit masks, ready to be compared with many others.

    A negative id matches nothing.

    >>> patterns = BitPatterns(Ragged.from_lists([[1, 2, 3]]), size=5)
    >>> texts = Ragged.from_lists([[1, 3], [4, 4, 4, 4]])
    >>> patterns.distances(torch.tensor([0, 0]), texts, torch.tensor([0, 1])).tolist()
    [1, 4]
    """

    def __init__(self, patterns: Ragged, size: int) -> None:
        self.lengths = patterns.lengths
        is_known = patterns.values >= 0
        words, word_numbers = patterns.values[is_known].unique(return_inverse=True)
        # Each word of the patterns has a slot, and all other words share slot 0.
        self.slots = len(words) + 1
        self.slot_of = words.new_zeros(size, dtype=torch.int32)
        self.slot_of[words] = torch.arange(1, self.slots, dtype=torch.int32, device=words.device)

        longest = int(self.lengths.max())
        blocks = max(math.ceil(longest / BLOCK_BITS), 1)
        place = patterns.rank[is_known]  # of each word in its pattern
        block_and_pattern = place // BLOCK_BITS * len(patterns) + patterns.owner[is_known]
        bits = (1 << place % BLOCK_BITS).to(_narrowest_type(longest))
        matches = bits.new_zeros(blocks * len(patterns) * self.slots)
        matches.index_add_(0, block_and_pattern * self.slots + word_numbers + 1, bits)
        self.matches = matches.view(blocks, -1)  # [blocks, patterns * slots]: where each word is

    def distances(self, pattern: Tensor, texts: Ragged, text: Tensor) -> Tensor:
        """[P]: the distance of each pair of a `pattern` [P] and a row `text` [P] of `texts`."""
        blocks = len(self.matches)
        starts = take(texts.offsets, text)
        lengths = take(texts.offsets, text + 1) - starts
        first_slots = (pattern * self.slots).int()
        rows = take(self.lengths, pattern) - BLOCK_BITS * positions(blocks, text)[:, None]
        real_rows = (1 << rows.clamp_(0, BLOCK_BITS)) - 1  # [blocks, P], as bit masks

        distances = lengths.clone()
        budget = _CELLS_PER_STEP * gpu_batch_factor(text.device) // blocks
        for pairs in buckets(lengths, budget, 1):  # by rising length
            text_lengths = take(lengths, pairs)
            columns = positions(max(int(text_lengths[-1]), 1), pairs).int()[:, None]
            places = (take(starts, pairs).int() + columns).clamp_(max=len(texts.values) - 1)
            slots = take(self.slot_of, take(texts.values, places.view(-1))).view_as(places)
            slots = slots.add_(take(first_slots, pairs)).view(-1)
            matches = torch.stack([take(block, slots) for block in self.matches])
            ends = _last_columns(matches.view(blocks, *places.shape), text_lengths)
            rises, falls = _count_bits(ends & take_columns(real_rows, pairs)).sum(1)
            distances.index_add_(0, pairs, rises - falls)
        return distances
