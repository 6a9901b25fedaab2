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

Shapes: Q patterns of K blocks; T texts, or P pairs of a pattern and a text; S *slots*, which number
the patterns' distinct words. A `Ragged` holds rows of ids end to end in `values`, with their starts
in `offsets`. A value's `owner` is its row, and its `rank` its position there. `take(a, i)` is
`a[i]`, and `cells(a, i, j)` is `a[i, j]`.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, a letter is a size that varies from call to call, and `_` one that does not.
"""

import inspect
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ebmt_torch.ops.fusing import Function, fused
from ebmt_torch.ops.growth import cache_step
from ebmt_torch.ops.ragged import Ragged, cells, positions, take, take_columns

NARROW_BITS = 32  # if no pattern has more words, an int32 holds each, which is twice as quick
WIDE_BITS = 64  # otherwise they are cut into blocks of this many
_COLUMNS_PER_STEP = 8  # so that a compiled step keeps its masks in registers for this long
_PAIRS_PER_STEP = 1 << 15  # their masks fit a CPU's cache
_MOST_FUSED_BLOCKS = 2  # longer patterns are too rare for kernels, which would be huge
_PADDING = 0  # the slot of what stands before a text's first word
_OTHER_WORD = 1  # the slot of all the words that no pattern has


def count_bits(bits: Tensor) -> Tensor:
    """Count the set bits of each int32 or int64: in pairs, in fours, in bytes, and then in all.

    >>> count_bits(torch.tensor([0b1011, 0, -1])).tolist()
    [3, 0, 64]
    """
    width = 8 * bits.element_size()
    each_byte = (2**width - 1) // 0xFF  # 0x0101...01
    bits = bits - ((bits >> 1) & (0x55 * each_byte))
    bits = (bits & (0x33 * each_byte)) + ((bits >> 2) & (0x33 * each_byte))
    bits = (bits + (bits >> 4)) & (0x0F * each_byte)
    sums: Tensor = bits * each_byte  # its highest byte is the sum of all bytes
    return sums >> (width - 8)


def _advance(
    rise: Tensor, fall: Tensor, columns: Sequence[Sequence[Tensor]], is_word: Tensor
) -> tuple[Tensor, Tensor]:
    """Move `rise` and `fall` [K, ...] on by some columns of the table.

    `columns[c][k]` has the rows of block k whose word equals the text's in column c. `is_word[c]`
    is 1, or 0 in the padding before a text, where the masks then stay as they were at the start.
    """
    last_row = 8 * rise.element_size() - 1
    rises = list(rise.unbind())
    falls = list(fall.unbind())
    for column, blocks in enumerate(columns):
        # Going right along a row, a cell may gain 1 or lose 1. The top row gains 1 with each word.
        gain_above = is_word[column]
        loss_above = None
        for block, equal in enumerate(blocks):
            rise = rises[block]
            fall = falls[block]
            if loss_above is not None:
                equal = equal | loss_above
            # `free` has the cells that equal their diagonal neighbour. The addition's carry passes
            # a match on down the rising rows below it.
            free = (((equal & rise) + rise) ^ rise) | equal | fall
            gain = fall | ~(free | rise)
            loss = free & rise
            # Doubling moves each bit one row down, and makes room for the row above the block.
            lower_gain = gain + gain + gain_above
            lower_loss = loss + loss
            if loss_above is not None:
                lower_loss = lower_loss + loss_above
            rises[block] = lower_loss | ~(free | lower_gain)
            falls[block] = free & lower_gain
            if block + 1 < len(blocks):
                gain_above = (gain >> last_row) & 1
                loss_above = (loss >> last_row) & 1
    return torch.stack(rises), torch.stack(falls)


@fused(gain=4, rise="_ P", fall="_ P", matches="_ S Q", pattern="P", slots="P _")
def _advance_pairs(
    rise: Tensor, fall: Tensor, matches: Tensor, pattern: Tensor, slots: Tensor
) -> tuple[Tensor, Tensor]:
    """`_advance` for pairs, whose texts go on with the words in `slots`."""
    by_column = slots.T.contiguous()
    by_block = [cells(block, by_column, pattern).unbind() for block in matches]
    columns = list(zip(*by_block, strict=True))
    return _advance(rise, fall, columns, (by_column != _PADDING).to(rise.dtype))


@fused(gain=8, rise="_ T Q", fall="_ T Q", matches="_ S Q", slots="T _")
def _advance_all(
    rise: Tensor, fall: Tensor, matches: Tensor, slots: Tensor
) -> tuple[Tensor, Tensor]:
    """`_advance` for each text with every pattern. A word then fetches one whole row of matches."""
    columns = [[take(block, slot) for block in matches] for slot in slots.T]
    return _advance(rise, fall, columns, (slots.T != _PADDING).to(rise.dtype)[:, :, None])


@fused(simd=False, words="W", slot_of="V", starts="T", places="T")
def _read_slots(words: Tensor, slot_of: Tensor, starts: Tensor, places: Tensor) -> Tensor:
    """Give the slots [T, columns] of one step's words, which stand from `places` on in `words`."""
    places = places[:, None] + positions(_COLUMNS_PER_STEP, places)
    word = take(words, places.clamp(min=0).flatten())
    return take(slot_of, word).view_as(places) * (places >= starts[:, None])  # or 0, the _PADDING


@fused(gain=8, rise="_ T Q", fall="_ T Q", real_rows="_ Q")
def _height(rise: Tensor, fall: Tensor, real_rows: Tensor) -> Tensor:
    """[T, Q]: how much higher a column ends than it starts. Only `real_rows` count."""
    heights = count_bits(rise & real_rows[:, None]) - count_bits(fall & real_rows[:, None])
    return heights.sum(0, dtype=torch.int32)


class BitPatterns:
    """Sequences of ids as bit masks, ready to be compared with texts whose ids are below `size`.

    A negative id matches nothing.

    >>> patterns = BitPatterns(Ragged.from_lists([[1, 2, 3], [4]]), size=5)
    >>> texts = Ragged.from_lists([[1, 3], [4, 4, 4, 4]])
    >>> patterns.distances(torch.tensor([0, 0]), texts, torch.tensor([0, 1])).tolist()
    [1, 4]
    >>> patterns.all_distances(texts, torch.tensor([0, 1])).tolist()
    [[1, 2], [4, 3]]
    """

    def __init__(self, patterns: Ragged, size: int) -> None:
        is_known = (patterns.values >= 0) & (patterns.values < size)
        words, word_numbers = patterns.values[is_known].unique(return_inverse=True)
        first_slot = _OTHER_WORD + 1
        self._slot_of = words.new_full((size,), _OTHER_WORD, dtype=torch.int32)
        self._slot_of[words] = (first_slot + positions(len(words), words)).int()

        is_narrow = patterns.longest <= NARROW_BITS
        dtype = torch.int32 if is_narrow else torch.long
        blocks = max(math.ceil(patterns.longest / WIDE_BITS), 1)
        block = patterns.rank // WIDE_BITS  # of each word of the patterns
        bit = (1 << patterns.rank % WIDE_BITS).to(dtype)
        # [K, Q]: the rows that a pattern has at all. Distinct bits are set by adding them.
        self._real_rows = bit.new_zeros(blocks, len(patterns))
        self._real_rows.view(-1).index_add_(0, block * len(patterns) + patterns.owner, bit)
        # [K, S, Q]: the rows in which a pattern has each word.
        slots = first_slot + len(words)
        self._matches = bit.new_zeros(blocks, slots, len(patterns))
        row = block[is_known] * slots + first_slot + word_numbers
        cell = row * len(patterns) + patterns.owner[is_known]
        self._matches.view(-1).index_add_(0, cell, bit[is_known])

    def _steps(self, texts: Ragged, text: Tensor, longest: int) -> Iterator[Tensor]:
        """Give the slots of these texts' words, for one step after another.

        The texts are padded at their starts, so that all end with the last step.
        """
        starts = take(texts.offsets, text)
        ends = take(texts.offsets, text + 1)
        for steps_left in range(math.ceil(longest / _COLUMNS_PER_STEP), 0, -1):
            places = ends - steps_left * _COLUMNS_PER_STEP
            yield _read_slots(texts.values, self._slot_of, starts, places)

    def _routine(self, function: Function) -> Function:
        """Give a fused function itself, or for long patterns the plain one that it wraps."""
        return function if len(self._matches) <= _MOST_FUSED_BLOCKS else inspect.unwrap(function)

    def _first_column(self, *shape: int) -> tuple[Tensor, Tensor]:
        """It is 0, 1, 2 and so on, and so rises in every row."""
        rise = self._matches.new_full((len(self._matches), *shape), -1)
        return rise, torch.zeros_like(rise)

    def distances(self, pattern: Tensor, texts: Ragged, text: Tensor) -> Tensor:
        """[P]: the distance of each pair of a `pattern` [P] and a row `text` [P] of `texts`."""
        lengths = take(texts.offsets, text + 1) - take(texts.offsets, text)
        distances = lengths.clone()
        if not len(text):
            return distances
        # Texts of like length go together, so that there is little padding.
        sorted_lengths, order = lengths.int().sort(stable=True)
        size = cache_step(_PAIRS_PER_STEP, text.device)
        for pairs, their_lengths in zip(order.split(size), sorted_lengths.split(size), strict=True):
            their_patterns = take(pattern, pairs)
            rise, fall = self._first_column(len(pairs))
            for slots in self._steps(texts, take(text, pairs), int(their_lengths[-1])):
                rise, fall = self._routine(_advance_pairs)(
                    rise, fall, self._matches, their_patterns, slots
                )
            real_rows = take_columns(self._real_rows, their_patterns)
            heights = self._routine(_height)(rise[:, None], fall[:, None], real_rows)[0]
            distances.index_add_(0, pairs, heights.long())
        return distances

    def all_distances(self, texts: Ragged, text: Tensor) -> Tensor:
        """[T, Q]: the distance from each row `text` [T] of `texts` to every pattern, as int32.

        For each pair, this is several times as quick as `distances`.
        """
        lengths = take(texts.offsets, text + 1) - take(texts.offsets, text)
        rise, fall = self._first_column(len(text), self._matches.shape[2])
        for slots in self._steps(texts, text, int(lengths.max())):
            rise, fall = self._routine(_advance_all)(rise, fall, self._matches, slots)
        return self._routine(_height)(rise, fall, self._real_rows).add_(lengths.int()[:, None])
