"""Batched edit distance with given substitution costs; an insertion or deletion costs 1."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import require_at_least
from ebmt_torch.ops.ragged import positions
from ebmt_torch.ops.semiring import precise

_BARRED = 1e30  # finite, so that gradients stay defined


def _table(costs: Tensor, temperature: float = 0.0) -> Tensor:
    """D [B, I+1, J+1] for substitution costs [B, I, J].

        D[i, j] = min(D[i-1, j] + 1, D[i, j-1] + 1, D[i-1, j-1] + costs[i-1, j-1])

    Holding D[i, j] - j turns the dependence along a row into one running minimum.
    """
    costs = precise(costs)
    row = costs.new_zeros(len(costs), costs.shape[2] + 1)
    rows = [row]
    for cost in pad(costs - 1, (1, 0), value=_BARRED).unbind(1):
        below, across = row + 1, row.roll(1, 1) + cost
        if temperature:
            either = torch.logaddexp(below / -temperature, across / -temperature)
            row = -temperature * either.logcumsumexp(1)
        else:
            row = torch.minimum(below, across).cummin(1).values
        rows.append(row)
    return torch.stack(rows, 1) + positions(row.shape[1], row)


def edit_distance(
    costs: Tensor, first_lengths: Tensor, second_lengths: Tensor, temperature: float = 0.0
) -> Tensor:
    """Distances [B] for substitution costs [B, I, J]; differentiable in the costs.

    With a temperature t, the soft minimum -t * log sum exp(-cost / t) over all edit scripts.
    """
    require_at_least(0, temperature=temperature)
    cell = first_lengths * (costs.shape[2] + 1) + second_lengths
    return _table(costs, temperature).flatten(1).gather(1, cell[:, None])[:, 0]


def edit_alignment(costs: Tensor, first_lengths: Tensor, second_lengths: Tensor) -> Tensor:
    """[B, I]: the position of the second sequence that each of the first is paired with, or -1."""
    costs = costs.detach()
    table, (count, rows, columns) = _table(costs), costs.shape
    reachable = table[:, 1:, 1:] + 1e-4  # float rounding
    paired = table[:, :-1, :-1] + costs <= reachable
    skips_first = table[:, :-1, 1:] + 1 <= reachable
    # How many cells each leads back in the flat table. A path may stop once it meets an edge.
    width = columns + 1
    back = (paired | skips_first).short() * width + (paired | ~skips_first)
    back = pad(back, (1, 0, 1, 0)).view(count, (rows + 1) * width)
    cells = [(first_lengths * width + second_lengths)[:, None]]
    for _ in range(rows + columns - 1):
        cells.append(cells[-1] - back.gather(1, cells[-1]))
    path = torch.cat(cells, 1)
    partner = (path % width - 1).masked_fill_(back.gather(1, path) != width + 1, -1)
    return path.new_full((count, rows + 1), -1).scatter_reduce_(1, path // width, partner, "amax")[
        :, 1:
    ]
