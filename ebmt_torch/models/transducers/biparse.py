"""Synchronous hierarchical alignment (Alshawi, Bangalore and Douglas, 2000, §4.2).

An item pairs a source span with a target span, and has a head: the best pairing in it. A
pairing joins a source word to 0 to 3 target words, or the empty word to one target word.

    item[i, j, k, l] = max(a pairing, item[i, a, k, b] + item[a, j, b, l],
                                      item[i, a, b, l] + item[a, j, k, b])

less a small cost for the distance between the two heads, on each side.
"""

from dataclasses import dataclass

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
    """One number for reading at alpha and writing at beta, both in -1, 0, +1."""
    return 3 * (alpha + 1) + beta + 1


@dataclass(frozen=True)
class Events:
    """A head in some state takes a dependent by some move, or stops. Pairings are (i, j, k, l)."""

    sentence: Tensor  # [E]
    head: Tensor  # [E, 4]
    state: Tensor  # [E]: the head's previous move
    move: Tensor  # [E]
    dependent: Tensor  # [E, 4]; the head again, for a stop


class Biparse:
    """The best hierarchical alignment of each pair of a batch, by dynamic programming.

    For gains [B, I, J] of pairing words, in sentences that all have just these lengths.

    Tables are [I+1, I+1, J+1, J+1, B], flattened. A cell's number stands for its item.
    """

    def __init__(self, gains: Tensor, distance_cost: float = _DISTANCE_COST) -> None:
        self.count, self.height, self.width = gains.shape
        self.distance_cost = distance_cost
        shape = (self.height + 1,) * 2 + (self.width + 1,) * 2
        self.strides = tuple(self.count * torch.Size(shape[at + 1 :]).numel() for at in range(4))
        size = self.strides[0] * shape[0]
        self.score = gains.new_full((size,), -torch.inf)
        # The score plus or minus the head's two positions, so that adding two cells also
        # charges the distance between their heads: left and right, straight and inverted.
        self.shifted = [torch.full_like(self.score, -torch.inf) for _ in range(4)]
        self.head, self.left, self.right = torch.empty(
            3, size, dtype=torch.int32, device=gains.device
        )
        self.move = torch.empty_like(self.score, dtype=torch.int8)
        running = pad(gains.permute(1, 2, 0).cumsum(1), (0, 0, 1, 0))
        for rows in range(self.height + 1):
            for columns in range(self.width + 1):
                if rows + columns == 1 or rows * columns:
                    self._fill(rows, columns, running)

    @property
    def roots(self) -> Tensor:
        whole = self.height * self.strides[1] + self.width * self.strides[3]
        return whole + positions(self.count, self.score)

    def spans(self, cells: Tensor) -> Tensor:
        """[..., 4]: source start and end, target start and end."""
        strides = cells.new_tensor(self.strides)
        sizes = (self.height + 1, self.width + 1)
        return cells[..., None] // strides % cells.new_tensor(sizes).repeat_interleave(2)

    def _fill(self, rows: int, columns: int, running: Tensor) -> None:
        """All items of `rows` source and `columns` target words."""
        start, end, low, high = self.strides
        shape = self.height - rows + 1, self.width - columns + 1, self.count
        steps = (start + end, low + high, 1)
        corner = rows * end + columns * high
        i, k, b = (positions(n, running) * step for n, step in zip(shape, steps, strict=True))
        cells = (corner + i[:, None, None] + k[:, None] + b).flatten()

        score = running.new_full(cells.shape, _EMPTY_GAIN if rows + columns == 1 else -torch.inf)
        if rows == 1 and 0 < columns <= LONGEST_COMPOUND:
            score = (running[:, columns:] - running[:, :-columns]).flatten()
        head = cells
        left = cells
        right = cells
        move = torch.full_like(cells, HEAD)
        if rows + columns > 2:
            # For each order, the first cell of each half, and its steps with the two split points.
            halves = [
                ((0, end, high), (corner, start, low)),
                ((columns * high, end, low), (rows * end, start, high)),
            ]
            for inverted, pair in enumerate(halves):
                first, second = (
                    table.as_strided((rows + 1, columns + 1, *shape), (*split, *steps), offset)
                    for table, (offset, *split) in zip(
                        self.shifted[2 * inverted :], pair, strict=False
                    )
                )
                best, split = (first + second).reshape(-1, len(cells)).max(0)
                a = split // (columns + 1)
                c = split % (columns + 1)
                one, two = (cells - corner + offset + a * x + c * y for offset, x, y in pair)
                leader, step = self._attach(one, two, a, c, rows, columns, bool(inverted))
                better = best > score
                score, head, move, left, right = (
                    torch.where(better, new, old)
                    for new, old in zip(
                        (best, leader, step, one, two),
                        (score, head, move, left, right),
                        strict=True,
                    )
                )
        source, target = self.spans(head).view(-1, 2, 2).sum(2).T * self.distance_cost / 2
        shifts = (source + target, -source - target, source - target, target - source)
        tables = self.score, self.head, self.move, self.left, self.right, *self.shifted
        values = score, head, move, left, right, *(score + shift for shift in shifts)
        for table, value in zip(tables, values, strict=True):
            table.index_copy_(0, cells, value.to(table.dtype))

    def _attach(
        self,
        left: Tensor,
        right: Tensor,
        a: Tensor,
        c: Tensor,
        rows: int,
        columns: int,
        inverted: bool,
    ) -> tuple[Tensor, Tensor]:
        """The head of two joined items, and its move. The source splits at a, the target at c."""
        left_words = columns - c if inverted else c
        left_whole = (a > 0) & (left_words > 0)
        right_whole = (a < rows) & (left_words < columns)
        first, second = (take(self.head, x).long() for x in (left, right))
        leads = ~right_whole | (left_whole & (take(self.score, first) >= take(self.score, second)))
        side = 2 * leads.long() - 1
        reads, writes = (
            torch.where(leads, whole - part, part) > 0
            for whole, part in ((rows, a), (columns, left_words))
        )
        move = move_of(side * reads, side * writes * (-1 if inverted else 1))
        return torch.where(leads, first, second), move

    def events(self) -> Events:
        """The transitions of every head in each sentence's best alignment."""
        cells = finished = self.roots
        parts = []
        while len(finished):
            head = take(self.head, finished).long()
            parts.append(
                torch.stack([head, self.move[finished], torch.full_like(head, HEAD), head])
            )
            cells = cells[where_true(take(self.move, cells) != HEAD)]
            head, left, right = (take(x, cells).long() for x in (self.head, self.left, self.right))
            leads = take(self.head, left) == head
            leader = torch.where(leads, left, right)
            finished = torch.where(leads, right, left)
            parts.append(
                torch.stack([head, self.move[leader], self.move[cells], self.head[finished]])
            )
            cells = torch.cat([left, right])
        head, state, move, dependent = torch.cat(parts, 1)
        return Events(head % self.count, self.spans(head), state, move, self.spans(dependent))
