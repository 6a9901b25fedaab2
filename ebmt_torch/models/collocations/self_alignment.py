"""The search for a sentence's best alignment with itself, under a fertility model."""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import length_mask, positions, where_true

MAX_FERTILITY = 2
FORBIDDEN = -1e4  # finite, so that differences between scores stay defined
_OVERFLOW = -1e3  # for each link beyond the limit: above FORBIDDEN, below any real score


def fertilities(heads: Tensor, inside: Tensor) -> Tensor:
    return torch.zeros_like(heads).scatter_add_(1, heads, inside.long())


def fertility_scores(table: Tensor, fertility: Tensor) -> Tensor:
    """[B, L] from log probabilities [B, L, MAX_FERTILITY + 1]."""
    allowed = fertility.clamp(0, MAX_FERTILITY)
    return table.gather(2, allowed[:, :, None])[:, :, 0] + (fertility - allowed) * _OVERFLOW


@torch.no_grad()
def hill_climb(links: Tensor, fertility: Tensor, lengths: Tensor) -> Tensor:
    """[B, L]: the position that each word aligns to, at a local optimum.

    links[b, i, j] scores word j aligning to i, FORBIDDEN on the diagonal and in the padding.
    From each word's best link, every round makes each sentence's best move or swap.
    """
    width = links.shape[1]
    result = links.argmax(1)
    rows = where_true(lengths > 2)
    links, fertility, heads = links[rows], fertility[rows], result[rows]
    inside = length_mask(lengths[rows], width)
    while len(rows):
        counts = fertilities(heads, inside)
        now = fertility_scores(fertility, counts)
        gaining = fertility_scores(fertility, counts + 1) - now
        losing = (fertility_scores(fertility, counts - 1) - now).gather(1, heads)
        change = links - links.gather(1, heads[:, None]).masked_fill(~inside[:, None], -FORBIDDEN)
        moves = (change + gaining[:, :, None] + losing[:, None]).scatter_(1, heads[:, None], 0)
        taking = change.gather(1, heads[:, :, None].expand_as(change))  # [b, k, j]: j takes k's
        move_gain, move = moves.flatten(1).max(1)
        swap_gain, swap = (taking + taking.transpose(1, 2)).flatten(1).max(1)

        batch, swapping = positions(len(rows), rows), swap_gain > move_gain
        word, other = torch.where(swapping, swap, move) % width, swap // width
        old_head = heads[batch, word]
        new_head = torch.where(swapping, heads[batch, other], move // width)
        heads[batch, torch.where(swapping, other, word)] = old_head
        heads[batch, word] = new_head
        better = where_true(torch.maximum(move_gain, swap_gain) > 1e-3)
        rows, links, fertility = rows[better], links[better], fertility[better]
        heads, inside = heads[better], inside[better]
        result[rows] = heads
    return result
