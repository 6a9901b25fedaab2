"""Batched edit distance with given substitution costs; an insertion or deletion costs 1."""

import torch
from torch import Tensor

from ebmt_torch.errors import require_at_least
from ebmt_torch.ops.ragged import positions
from ebmt_torch.ops.semiring import precise


def _table(costs: Tensor, temperature: float = 0.0) -> Tensor:
    """D [B, I+1, J+1] for substitution costs [B, I, J].

        D[i, j] = min(D[i-1, j] + 1, D[i, j-1] + 1, D[i-1, j-1] + costs[i-1, j-1])

    Holding D[i, j] - j turns the dependence along a row into one running minimum.
    """
    costs = precise(costs)
    row = costs.new_zeros(len(costs), costs.shape[2] + 1)
    rows = [row]
    for cost in (costs - 1).unbind(1):
        below, across = row + 1, row[:, :-1] + cost
        if temperature:
            either = torch.logaddexp(below[:, 1:] / -temperature, across / -temperature)
            row = -temperature * torch.cat([below[:, :1] / -temperature, either], 1).logcumsumexp(1)
        else:
            row = torch.cat([below[:, :1], torch.minimum(below[:, 1:], across)], 1).cummin(1).values
        rows.append(row)
    return torch.stack(rows, 1) + positions(row.shape[1], row)


def edit_distance(
    costs: Tensor, first_lengths: Tensor, second_lengths: Tensor, temperature: float = 0.0
) -> Tensor:
    """Distances [B] for substitution costs [B, I, J]; differentiable in the costs.

    With a temperature t, the soft minimum -t * log sum exp(-cost / t) over all edit scripts.
    """
    require_at_least(0, temperature=temperature)
    return _table(costs, temperature)[positions(len(costs), costs), first_lengths, second_lengths]


def edit_alignment(costs: Tensor, first_lengths: Tensor, second_lengths: Tensor) -> Tensor:
    """[B, I]: the position of the second sequence that each of the first is paired with, or -1."""
    table = _table(costs.detach())
    batch, i, j = positions(len(costs), costs), first_lengths, second_lengths
    partner = first_lengths.new_full(costs.shape[:2], -1)
    for _ in range(costs.shape[1] + costs.shape[2]):
        up, left = (i - 1).clamp(min=0), (j - 1).clamp(min=0)
        inside, reachable = (i > 0) & (j > 0), table[batch, i, j] + 1e-4  # float rounding
        paired = inside & (table[batch, up, left] + costs[batch, up, left] <= reachable)
        skips_first = ~paired & (table[batch, up, j] + 1 <= reachable)
        partner[batch, up] = torch.where(paired, left, partner[batch, up])
        i, j = torch.where(paired | skips_first, up, i), torch.where(skips_first, j, left)
    return partner
