"""Batched edit distance with given substitution costs; an insertion or deletion costs 1.

`_table` computes the usual table of the distances between all prefixes, a row at a time, for B
pairs of up to I and J words. For "a b c" and "a c", where different words cost 1:

             a  c
          0  1  2
       a  1  0  1
       b  2  1  1
       c  3  2  1

The distance is the last cell. `edit_alignment` walks back from there: it pairs c with c, deletes b,
and pairs a with a.

A `Ragged` is a batch of rows without padding, which `unpadded` makes from ids and a mask. Under
`torch.compile`, `is_traced()` is true, and `as_one_operator` keeps the loop from being unrolled.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.ops.compiling import as_one_operator, compilable, is_traced
from ebmt_torch.ops.padding import checked_mask, describe, mask_of_lengths, unpadded
from ebmt_torch.ops.ragged import Ragged, positions
from ebmt_torch.ops.semiring import precise

_BARRED = 1e30  # the cost of an impossible edit; it is finite, so that gradients stay defined


def _table(costs: Tensor, temperature: float = 0.0) -> Tensor:
    """The table D [B, I+1, J+1] of the distances of all prefixes, for substitution costs [B, I, J].

        D[i, j] = min(D[i-1, j] + 1, D[i, j-1] + 1, D[i-1, j-1] + costs[i-1, j-1])

    The loop holds D[i, j] - j. A step along a row then costs nothing, so that a whole row is one
    running minimum. With a temperature, each minimum is a soft one.
    """
    costs = precise(costs)
    row = costs.new_zeros(len(costs), costs.shape[2] + 1)
    rows = [row]
    for cost in pad(costs - 1, (1, 0), value=_BARRED).unbind(1):  # column 0 has no substitution
        deleting = row + 1
        substituting = row.roll(1, 1) + cost
        if temperature:
            either = torch.logaddexp(deleting / -temperature, substituting / -temperature)
            row = -temperature * either.logcumsumexp(1)
        else:
            row = torch.minimum(deleting, substituting).cummin(1).values
        rows.append(row)
    return torch.stack(rows, 1) + positions(row.shape[1], row)  # j is added again


@compilable
def edit_distance(
    source: Tensor,
    target: Tensor | None = None,
    target_lengths: Tensor | None = None,
    temperature: float = 0.0,
    *,
    source_mask: Tensor | None = None,
    target_mask: Tensor | None = None,
) -> Tensor:
    """[B]: the least cost of the edits that turn each source into its target (Levenshtein, 1966).

    An insertion or a deletion costs 1. What a substitution costs is given in one of two ways:

    - `edit_distance(source, target)`, for ids [B, I] and [B, J]: 1 where two ids differ.
    - `edit_distance(costs)`, for any costs [B, I, J]. The distance is differentiable in them.

    Both take masks [B, I] and [B, J]. In place of those, `costs` may be followed by two vectors
    of lengths. With a temperature t, the result is the soft minimum over all edit scripts,
    -t * log sum exp(-cost / t).

    >>> edit_distance(torch.tensor([[5, 6, 7]]), torch.tensor([[5, 7]]))
    tensor([1.])
    >>> costs = torch.full((1, 2, 2), 0.25, requires_grad=True)
    >>> edit_distance(costs).backward()
    >>> costs.grad.tolist()
    [[[1.0, 0.0], [0.0, 1.0]]]
    """
    if is_traced():
        return as_one_operator(
            edit_distance,
            [precise(source.new_empty(len(source)))],
            source=source,
            target=target,
            target_lengths=target_lengths,
            temperature=temperature,
            source_mask=source_mask,
            target_mask=target_mask,
        )[0]
    require_at_least(0, temperature=temperature)
    if not isinstance(source, Tensor):
        raise EbmtError(f"edit_distance takes tensors of ids or of costs, not {describe(source)}")
    if source.dim() == 3:  # `source` is the costs, and `target` is the source's lengths, if any
        source_mask = _side_mask(source, target, source_mask, "source")
        target_mask = _side_mask(source.mT, target_lengths, target_mask, "target")
        costs = _real_first(source, source_mask)
        costs = _real_first(costs.mT, target_mask).mT
        return _distances(costs, source_mask.sum(1), target_mask.sum(1), temperature)
    if target is None or target_lengths is not None:
        raise EbmtError("edit_distance takes costs [B, I, J], or two tensors of ids [B, length]")
    sources = unpadded(source, source_mask, source.device, "source")
    targets = unpadded(target, target_mask, source.device, "target")
    if len(sources) != len(targets):
        raise EbmtError(f"there are {len(sources)} sources, but {len(targets)} targets")
    costs = plain_costs(sources, targets)
    return _distances(costs, sources.lengths, targets.lengths, temperature)


def plain_costs(sources: Ragged, targets: Ragged) -> Tensor:
    """[B, I, J]: 1 for two different words."""
    return (sources.padded()[:, :, None] != targets.padded()[:, None]).float()


def _side_mask(costs: Tensor, lengths: Tensor | None, mask: Tensor | None, side: str) -> Tensor:
    """Gives the mask of the costs' second dimension. `lengths` may itself be a mask."""
    if lengths is not None and mask is not None:
        raise EbmtError(f"give the {side}'s lengths or its mask, not both")
    if lengths is None:
        return checked_mask(mask, costs, f"{side}_mask")
    if isinstance(lengths, Tensor) and lengths.dim() == 2:
        return checked_mask(lengths, costs, f"{side}_mask")
    mask = mask_of_lengths(lengths, len(costs), costs.shape[1], f"the {side}'s lengths")
    return mask.to(costs.device)


def _real_first(costs: Tensor, mask: Tensor) -> Tensor:
    """Move the real positions of the second dimension to its front, and clear the others."""
    costs = costs.masked_fill(~mask[:, :, None], 0)
    if not (mask[:, 1:] & ~mask[:, :-1]).any():  # padded on the right already
        return costs
    order = (~mask).argsort(dim=1, stable=True)
    return costs.gather(1, order[:, :, None].expand_as(costs))


def _distances(
    costs: Tensor, source_lengths: Tensor, target_lengths: Tensor, temperature: float
) -> Tensor:
    """[B]: the cell of each table that stands for the whole source and the whole target."""
    last_cell = source_lengths * (costs.shape[2] + 1) + target_lengths
    flat_table = _table(costs, temperature).flatten(1)
    return flat_table.gather(1, last_cell[:, None])[:, 0]


def edit_alignment(costs: Tensor, first_lengths: Tensor, second_lengths: Tensor) -> Tensor:
    """[B, I]: the position of the second sequence that each of the first is paired with, or -1.

    It follows the cheapest edits back from the end of the table, for substitution costs [B, I, J].

    >>> first = Ragged.from_lists([[5, 6, 7]])
    >>> second = Ragged.from_lists([[5, 7]])
    >>> edit_alignment(plain_costs(first, second), first.lengths, second.lengths).tolist()
    [[0, -1, 1]]
    """
    costs = costs.detach()
    table = _table(costs)
    count, rows, columns = costs.shape
    reachable = table[:, 1:, 1:] + 1e-4  # allows for the rounding of floats
    paired = table[:, :-1, :-1] + costs <= reachable
    skips_first = table[:, :-1, 1:] + 1 <= reachable

    # How far each cell leads back in the flat table: `width` for a row up, and 1 for a column to
    # the left. A pair does both. The top and left edges lead nowhere, so a path stops there.
    width = columns + 1
    back = (paired | skips_first).short() * width + (paired | ~skips_first)
    back = pad(back, (1, 0, 1, 0)).view(count, (rows + 1) * width)
    cell = (first_lengths * width + second_lengths)[:, None]
    visited = [cell]
    for _ in range(rows + columns - 1):
        cell = cell - back.gather(1, cell)
        visited.append(cell)
    path = torch.cat(visited, 1)

    # The cell (i, j) pairs word i - 1 with word j - 1, if the path leaves it diagonally.
    is_unpaired = back.gather(1, path) != width + 1
    partner = (path % width - 1).masked_fill_(is_unpaired, -1)
    partner_by_row = path.new_full((count, rows + 1), -1)
    partner_by_row.scatter_reduce_(1, path // width, partner, "amax")
    return partner_by_row[:, 1:]
