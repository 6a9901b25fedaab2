"""AdamW for embedding tables, at a cost that does not grow with the vocabulary."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.ops.parallel import gathered, rank_count
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.segments import segment_sum

_MEMORY = 0.999  # Adam's second beta


class LazyAdam:
    """An optimiser for tables with sparse gradients.

    Only rows with a sparse gradient move. They first catch up on the decay that they missed.

    There is no momentum: a row takes at once the whole step that momentum would spread out. Across
    ranks, the gradient is their mean.
    """

    def __init__(self, tables: Sequence[Tensor], weight_decay: float) -> None:
        self.tables = tables
        self.weight_decay = weight_decay
        # the sum of the learning rates so far
        self.steps = 0
        self.distance = 0.0
        self.squares = [torch.zeros_like(table) for table in tables]
        self.visits = [table.new_zeros(len(table), 2) for table in tables]  # steps and distance

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        self.steps = self.steps + 1
        self.distance = self.distance + learning_rate
        for table, squares, visits in zip(self.tables, self.squares, self.visits, strict=True):
            assert table.grad is not None
            rows = table.grad._indices()[0]
            slope = table.grad._values()
            if rank_count() > 1:
                rows = torch.cat(gathered(rows))
                slope = torch.cat(gathered(slope)) / rank_count()
            # `unique` would wait for the device. So each copy of a row gets the row's whole
            # gradient, and all copies write the same result.
            leader = torch.searchsorted(rows.sort().values, rows)
            slope = take(segment_sum(slope, leader, len(rows)), leader)
            table.grad = None
            last_step, last_distance = take(visits, rows).split(1, 1)
            steps = self.steps - last_step
            distance = self.distance - last_distance
            square = (take(squares, rows) * _MEMORY**steps).addcmul_(
                slope, slope, value=1 - _MEMORY
            )
            spread = (square / (1 - _MEMORY**self.steps)).sqrt_().add_(1e-8)
            moved = take(table, rows) * (-self.weight_decay * distance).exp()
            table.index_copy_(0, rows, moved.addcdiv_(slope, spread, value=-learning_rate))
            squares.index_copy_(0, rows, square)
            for column, now in zip(visits.T, (self.steps, self.distance), strict=True):
                column.index_fill_(0, rows, now)
