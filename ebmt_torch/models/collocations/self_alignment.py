"""The search for a sentence's best alignment with itself, under a fertility model."""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import length_mask, positions, take, where_true

MAX_FERTILITY = 2  # the most words that may choose one word as their collocate
FORBIDDEN = -1e4  # finite, so that differences between scores stay defined
_OVERFLOW = -1e3  # for each link beyond the limit: above FORBIDDEN, below any real score


def fertilities(heads: Tensor, inside: Tensor) -> Tensor:
    return torch.zeros_like(heads).scatter_add_(1, heads, inside.long())


def fertility_scores(table: Tensor, fertility: Tensor) -> Tensor:
    """For fertilities [B, L, N], from log probabilities [B, L, MAX_FERTILITY + 1]."""
    allowed = fertility.clamp(0, MAX_FERTILITY)
    return table.gather(2, allowed) + (fertility - allowed) * _OVERFLOW


@torch.no_grad()
def hill_climb(links: Tensor, fertility: Tensor, lengths: Tensor) -> Tensor:
    """[B, L]: the position that each word aligns to, at a local optimum.

    links[b, i, j] scores word j aligning to i, FORBIDDEN on the diagonal and in the padding.
    From each word's best link, every round makes each sentence's best move or swap.
    """
    width = links.shape[1]
    steps = positions(3, lengths) - 1
    result = links.argmax(1)
    rows = where_true(lengths > 2)
    links = take(links, rows)
    fertility = take(fertility, rows)
    heads = take(result, rows)
    inside = length_mask(take(lengths, rows), width)
    while len(rows):
        counts = fertilities(heads, inside)
        less, now, more = fertility_scores(fertility, counts[:, :, None] + steps).unbind(2)
        own = heads[:, None]
        change = links - links.gather(1, own).masked_fill(~inside[:, None], -FORBIDDEN)
        moves = change + (more - now)[:, :, None] + (less - now)[:, None].gather(2, own)
        taking = change.gather(1, own.mT.expand_as(change))  # [b, k, j]: j takes k's
        move_gain, move = moves.scatter_(1, own, 0).flatten(1).max(1, keepdim=True)
        swap_gain, swap = (taking + taking.mT).flatten(1).max(1, keepdim=True)
        swapping = swap_gain > move_gain
        word = torch.where(swapping, swap, move) % width
        other = swap // width
        new_head = torch.where(swapping, heads.gather(1, other), move // width)
        heads.scatter_(1, torch.where(swapping, other, word), heads.gather(1, word))
        heads.scatter_(1, word, new_head)
        better = where_true(torch.maximum(move_gain, swap_gain)[:, 0] > 1e-3)
        rows, links, fertility, heads, inside = (
            take(x, better) for x in (rows, links, fertility, heads, inside)
        )
        result.index_copy_(0, rows, heads)
    return result
