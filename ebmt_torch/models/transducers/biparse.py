"""Synchronous hierarchical alignment (Alshawi, Bangalore and Douglas, 2000, §4.2).

A *pairing* joins a source word to 0 to 3 target words, or the empty word to one target word. An
*item* pairs the source span i:j with the target span k:l. It is a pairing, or two smaller items:

    item[i, j, k, l] = max(the gain of a pairing,
                           item[i, a, k, c] + item[a, j, c, l] - distance,     (straight)
                           item[i, a, c, l] + item[a, j, k, c] - distance)     (inverted)

over all split points a and c. Each item has a *head*, which is one of its pairings. Of two joined
items, one leads and passes on its head. The other's head becomes a *dependent* of that, by a *move*
that says on which side it stands in the source and in the target. The distance is a small cost for
the words between the two heads, on each side.

Take "maison bleue / blue house". The pairings (maison, house) and (bleue, blue) are
item[0, 1, 1, 2] and item[1, 2, 0, 1], and an inverted join makes item[0, 2, 0, 2] of them. If the
first has the higher gain, it leads. Then (bleue, blue) is its dependent, by the move that reads on
the right (+1) and writes on the left (-1).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.ragged import positions, take, where_true

LONGEST_COMPOUND = 3  # the target words that one source word may pair with
HEAD = 4  # the move (0, 0). It also ends a head's transitions.
MOVES = 9  # three places to read at, times three to write at
_EMPTY_GAIN = 0.1  # of leaving a word unpaired, where a sure link gains 1
_DISTANCE_COST = 0.01  # for each word between a head and its dependent; it mostly breaks ties


def move_of(alpha: Tensor | int, beta: Tensor) -> Tensor:
    """Give one number for reading at alpha and writing at beta.

    Each is -1 for the left of the head, +1 for its right, or 0 for no word on that side.

    >>> move_of(0, torch.tensor([-1, 0, 1]))
    tensor([3, 4, 5])
    """
    return 3 * (alpha + 1) + beta + 1


@dataclass(frozen=True)
class Events:
    """A head in some state takes a dependent by some move, or stops. Pairings are (i, j, k, l)."""

    sentence: Tensor  # [E]
    head: Tensor  # [E, 4]
    state: Tensor  # [E]: the head's previous move
    move: Tensor  # [E]
    dependent: Tensor  # [E, 4]; the head again, for a stop


class _Strides(NamedTuple):
    """How far an item's cell moves when one of its four bounds grows by 1."""

    source_start: int
    source_end: int
    target_start: int
    target_end: int


class _Half(NamedTuple):
    """Where one half of an item lies, counted from the cell [i, i, k, k] of the item's start."""

    offset: int  # when both sides split at their start
    source_step: int  # for each word that the source's split moves
    target_step: int  # likewise for the target's


class _Items(NamedTuple):
    """The best way that is known to make each of some items."""

    score: Tensor
    head: Tensor  # the cell of its head pairing
    move: Tensor  # by which the head took its last dependent; HEAD for a pairing
    left: Tensor  # the cell of the half that comes first in the source
    right: Tensor  # the cell of the other half

    def improved_by(self, other: "_Items") -> "_Items":
        is_better = other.score > self.score
        columns = zip(other, self, strict=True)
        return _Items._make(torch.where(is_better, new, old) for new, old in columns)


class Biparse:
    """The best hierarchical alignment of each pair of a batch, by dynamic programming.

    `gains` [B, I, J] is what pairing two words is worth. All sentences have just these lengths.

    The chart's tables are [I+1, I+1, J+1, J+1, B], flattened. A cell's number stands for its item.
    """

    def __init__(self, gains: Tensor, distance_cost: float = _DISTANCE_COST) -> None:
        self.batch_size, self.source_length, self.target_length = gains.shape
        self.distance_cost = distance_cost
        source_bounds = self.source_length + 1
        target_bounds = self.target_length + 1
        self.strides = _Strides(
            source_start=self.batch_size * target_bounds * target_bounds * source_bounds,
            source_end=self.batch_size * target_bounds * target_bounds,
            target_start=self.batch_size * target_bounds,
            target_end=self.batch_size,
        )
        size = self.strides.source_start * source_bounds

        # These five tables are as in `_Items`.
        self.score = gains.new_full((size,), -torch.inf)
        self.head, self.left, self.right = torch.empty(
            3, size, dtype=torch.int32, device=gains.device
        )
        self.move = torch.empty_like(self.score, dtype=torch.int8)
        # Each item's score as the left or the right half of a join. Its head's position is added
        # on a side where it comes first, and subtracted where it comes second. So adding two cells
        # also charges the distance between their heads.
        self.straight_left = torch.full_like(self.score, -torch.inf)
        self.straight_right = torch.full_like(self.score, -torch.inf)
        self.inverted_left = torch.full_like(self.score, -torch.inf)
        self.inverted_right = torch.full_like(self.score, -torch.inf)

        # [I, J+1, B]: each source word's summed gain with the target words before each position.
        running_gains = pad(gains.permute(1, 2, 0).cumsum(1), (0, 0, 1, 0))
        for source_width in range(source_bounds):
            for target_width in range(target_bounds):
                is_one_word = source_width + target_width == 1
                if is_one_word or (source_width > 0 and target_width > 0):
                    self._fill(source_width, target_width, running_gains)

    @property
    def roots(self) -> Tensor:
        """[B]: the cell of the item that covers each whole sentence pair."""
        whole = self._end_offset(self.source_length, self.target_length)
        return whole + positions(self.batch_size, self.score)

    def spans(self, cells: Tensor) -> Tensor:
        """[..., 4]: the source start and end, and the target start and end, of each cell."""
        strides = cells.new_tensor(self.strides)
        bounds = cells.new_tensor([self.source_length + 1, self.target_length + 1])
        return (cells[..., None] // strides) % bounds.repeat_interleave(2)

    def _end_offset(self, source_width: int, target_width: int) -> int:
        """How far the cell [i, i + source_width, k, k + target_width] is from [i, i, k, k]."""
        return source_width * self.strides.source_end + target_width * self.strides.target_end

    def _grid(self, source_width: int, target_width: int) -> tuple[list[int], list[int]]:
        """The shape [i, k, B] of all items of these widths, and its steps through the tables."""
        strides = self.strides
        source_starts = self.source_length - source_width + 1
        target_starts = self.target_length - target_width + 1
        # A span that slides along moves both its bounds.
        source_step = strides.source_start + strides.source_end
        target_step = strides.target_start + strides.target_end
        return [source_starts, target_starts, self.batch_size], [source_step, target_step, 1]

    def _fill(self, source_width: int, target_width: int, running_gains: Tensor) -> None:
        """Find and store the best way to make every item of these widths."""
        shape, steps = self._grid(source_width, target_width)
        by_source = positions(shape[0], running_gains) * steps[0]
        by_target = positions(shape[1], running_gains) * steps[1]
        by_sentence = positions(shape[2], running_gains)
        start_cells = (by_source[:, None, None] + by_target[:, None] + by_sentence).flatten()
        cells = start_cells + self._end_offset(source_width, target_width)

        if source_width == 1 and 0 < target_width <= LONGEST_COMPOUND:
            gain = (running_gains[:, target_width:] - running_gains[:, :-target_width]).flatten()
        elif source_width + target_width == 1:
            gain = running_gains.new_full(cells.shape, _EMPTY_GAIN)
        else:
            gain = running_gains.new_full(cells.shape, -torch.inf)  # it is no pairing
        best = _Items(gain, head=cells, move=torch.full_like(cells, HEAD), left=cells, right=cells)

        if source_width + target_width > 2:
            for inverted in (False, True):
                joined = self._best_join(start_cells, source_width, target_width, inverted)
                best = best.improved_by(joined)
        self._store(cells, best)

    def _best_join(
        self, start_cells: Tensor, source_width: int, target_width: int, inverted: bool
    ) -> _Items:
        """Give the best way to make each item of these widths from two halves, in one order."""
        strides = self.strides
        if inverted:  # item[i, a, c, l] + item[a, j, k, c]
            left_table = self.inverted_left
            right_table = self.inverted_right
            left = _Half(
                self._end_offset(0, target_width), strides.source_end, strides.target_start
            )
            right = _Half(
                self._end_offset(source_width, 0), strides.source_start, strides.target_end
            )
        else:  # item[i, a, k, c] + item[a, j, c, l]
            left_table = self.straight_left
            right_table = self.straight_right
            left = _Half(0, strides.source_end, strides.target_end)
            right = _Half(
                self._end_offset(source_width, target_width),
                strides.source_start,
                strides.target_start,
            )
        shape, steps = self._grid(source_width, target_width)

        def at_every_split(table: Tensor, half: _Half) -> Tensor:
            """A view [a, c, i, k, B] of that half's scores. Nothing is copied."""
            return table.as_strided(
                [source_width + 1, target_width + 1, *shape],
                [half.source_step, half.target_step, *steps],
                half.offset,
            )

        sums = at_every_split(left_table, left) + at_every_split(right_table, right)
        score, split = sums.reshape(-1, len(start_cells)).max(0)
        del sums  # it is large
        source_split = split // (target_width + 1)
        target_split = split % (target_width + 1)

        def at_best_split(half: _Half) -> Tensor:
            first = start_cells + half.offset
            return first + source_split * half.source_step + target_split * half.target_step

        left_cells = at_best_split(left)
        right_cells = at_best_split(right)
        left_target_words = target_width - target_split if inverted else target_split

        # A half with no word on one side cannot lead. Otherwise, the better head does.
        left_has_both = (source_split > 0) & (left_target_words > 0)
        right_has_both = (source_split < source_width) & (left_target_words < target_width)
        left_head = take(self.head, left_cells).long()
        right_head = take(self.head, right_cells).long()
        left_is_better = take(self.score, left_head) >= take(self.score, right_head)
        left_leads = ~right_has_both | (left_has_both & left_is_better)
        head = torch.where(left_leads, left_head, right_head)

        # The move reads the other half's source words, and writes its target words, if it has any.
        reads = torch.where(left_leads, source_width - source_split, source_split) > 0
        writes = torch.where(left_leads, target_width - left_target_words, left_target_words) > 0
        source_side = 2 * left_leads.long() - 1
        target_side = source_side * -1 if inverted else source_side
        move = move_of(source_side * reads, target_side * writes)
        return _Items(score, head, move, left_cells, right_cells)

    def _store(self, cells: Tensor, items: _Items) -> None:
        """Write these items into the chart."""

        def write(table: Tensor, values: Tensor) -> None:
            table.index_copy_(0, cells, values.to(table.dtype))

        write(self.score, items.score)
        write(self.head, items.head)
        write(self.move, items.move)
        write(self.left, items.left)
        write(self.right, items.right)

        # The middle of the head's span on each side, times the cost of a word of distance.
        start_plus_end = self.spans(items.head).view(-1, 2, 2).sum(2).T
        source, target = start_plus_end * self.distance_cost / 2
        write(self.straight_left, items.score + (source + target))
        write(self.straight_right, items.score + (-source - target))
        write(self.inverted_left, items.score + (source - target))
        write(self.inverted_right, items.score + (target - source))

    def events(self) -> Events:
        """List the transitions of every head in each sentence's best alignment.

        This walks down from the roots, a level a round. Each join is one transition of its head.
        A head stops at the largest item that it leads: a root, or a half that became a dependent.
        """
        cells = self.roots
        finished = cells  # the items whose heads take no further dependent
        parts = []  # each is [4, events]: the head, the state, the move and the dependent
        while len(finished):
            head = take(self.head, finished).long()
            stop = torch.full_like(head, HEAD)
            parts.append(torch.stack([head, self.move[finished], stop, head]))

            joins = cells[where_true(take(self.move, cells) != HEAD)]
            head = take(self.head, joins).long()
            left = take(self.left, joins).long()
            right = take(self.right, joins).long()
            left_leads = take(self.head, left) == head
            leader = torch.where(left_leads, left, right)
            finished = torch.where(left_leads, right, left)
            state = self.move[leader]
            parts.append(torch.stack([head, state, self.move[joins], self.head[finished]]))
            cells = torch.cat([left, right])

        head, state, move, dependent = torch.cat(parts, 1)
        sentence = head % self.batch_size
        return Events(sentence, self.spans(head), state, move, self.spans(dependent))
