"""AdamW for embedding tables, at a cost that does not grow with the vocabulary.

A batch uses few rows of a table, and only those are updated. Plain AdamW would also shrink every
other row, and its mean squared gradient, at each step. Here a row makes up for that when it is next
used. After 3 steps at the rate 0.1, its mean square is multiplied by 0.999 ** 3, and its weights by
exp(-weight_decay * 0.3).

A *rank* is one process of a distributed run, and `gather_from_processes` gives the tensors of all.
`take(values, index)` is `values[index]`, and `segment_sum` sums the values of each group.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ebmt_torch.ops.parallel import gather_from_processes, process_count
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
        self.steps = 0
        self.distance = 0.0  # the sum of the learning rates so far
        # For each table: the running mean of its squared gradient, as in Adam.
        self.squares = [torch.zeros_like(table) for table in tables]
        # For each table, [rows, 2]: `steps` and `distance` as they were when each row last moved.
        self.visits = [table.new_zeros(len(table), 2) for table in tables]

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Move the rows that have a gradient, and clear the gradients."""
        self.steps = self.steps + 1
        self.distance = self.distance + learning_rate
        for table, squares, visits in zip(self.tables, self.squares, self.visits, strict=True):
            assert table.grad is not None
            rows = table.grad._indices()[0]  # a row may come several times
            gradient = table.grad._values()
            if process_count() > 1:
                rows = torch.cat(gather_from_processes(rows))
                gradient = torch.cat(gather_from_processes(gradient)) / process_count()
            # `unique` would wait for the device. So each copy of a row gets the row's whole
            # gradient, and all copies write the same result.
            group = torch.searchsorted(rows.sort().values, rows)  # the same for all copies of a row
            gradient = take(segment_sum(gradient, group, len(rows)), group)
            table.grad = None

            last_step, last_distance = take(visits, rows).split(1, 1)
            missed_steps = self.steps - last_step
            missed_distance = self.distance - last_distance
            square = take(squares, rows) * _MEMORY**missed_steps
            square.addcmul_(gradient, gradient, value=1 - _MEMORY)
            bias_correction = 1 - _MEMORY**self.steps
            spread = (square / bias_correction).sqrt_().add_(1e-8)
            weights = take(table, rows) * (-self.weight_decay * missed_distance).exp()
            weights.addcdiv_(gradient, spread, value=-learning_rate)

            table.index_copy_(0, rows, weights)
            squares.index_copy_(0, rows, square)
            step_column, distance_column = visits.T
            step_column.index_fill_(0, rows, self.steps)
            distance_column.index_fill_(0, rows, self.distance)
