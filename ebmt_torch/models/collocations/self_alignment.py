"""The search for a sentence's best alignment with itself, under a fertility model.

Each word j chooses another word of its sentence as its *head*. A word's *fertility* is the number
of words that choose it. An alignment scores

    the sum over j of links[head[j], j]  +  the sum over i of log p(fertility[i] | word i)

The fertilities tie the choices together, so the search climbs a hill, as for IBM Model 3.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
"""

import torch
from torch import Tensor

from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.ragged import length_mask, positions, take, where_true

MAX_FERTILITY = 2  # the most words that may choose one word as their collocate
FORBIDDEN = -1e4  # finite, so that differences between scores stay defined
_OVERFLOW = -1e3  # for each link beyond the limit: above FORBIDDEN, below any real score
_LEAST_GAIN = 1e-3  # a smaller one may be rounding, and ends the climb


def fertilities(heads: Tensor, inside: Tensor) -> Tensor:
    """[B, L]: how many words choose each position. Only those `inside` [B, L] count.

    >>> fertilities(torch.tensor([[1, 0, 1]]), torch.tensor([[True, True, True]]))
    tensor([[1, 2, 0]])
    """
    return torch.zeros_like(heads).scatter_add_(1, heads, inside.long())


def fertility_scores(table: Tensor, fertility: Tensor) -> Tensor:
    """Score fertilities [B, L, N] by each word's log probabilities [B, L, MAX_FERTILITY + 1]."""
    allowed = fertility.clamp(0, MAX_FERTILITY)
    return table.gather(2, allowed) + (fertility - allowed) * _OVERFLOW


@fused(links="B L L", heads="B L", inside="B L", gain_by_more="B L", gain_by_fewer="B L")
def _best_changes(
    links: Tensor, heads: Tensor, inside: Tensor, gain_by_more: Tensor, gain_by_fewer: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Give each sentence's best move and best swap [B, 1], each after its gain.

    A move of j to i is numbered i * L + j, and a swap of j with k is k * L + j. `gain_by_more` is
    what each word gains if one more chooses it, and `gain_by_fewer` likewise.
    """
    current = heads[:, None]  # [B, 1, L]
    # A very high score now keeps the padding from ever gaining by a change.
    current_scores = links.gather(1, current).masked_fill(~inside[:, None], -FORBIDDEN)
    change = links - current_scores  # [B, i, j]

    move_gains = change + gain_by_more[:, :, None] + gain_by_fewer.gather(1, heads)[:, None]
    move_gains.scatter_(1, current, 0)  # to stay is no move
    move_gain, move = move_gains.flatten(1).max(1, keepdim=True)

    taking = change.gather(1, current.mT.expand_as(change))  # [B, k, j]: j takes k's head
    swap_gain, swap = (taking + taking.mT).flatten(1).max(1, keepdim=True)
    return move_gain, move, swap_gain, swap


@torch.no_grad()
def hill_climb(links: Tensor, fertility: Tensor, lengths: Tensor) -> Tensor:
    """[B, L]: the position that each word aligns to, at a local optimum.

    links[b, i, j] scores word j aligning to i, and is FORBIDDEN on the diagonal and in the padding.
    `fertility` [B, L, MAX_FERTILITY + 1] has each word's log probabilities. From each word's best
    link, every round makes each sentence's best move or swap. Those gain:

        change[i, j]        = links[i, j] - links[head[j], j]
        j moves to i        : change[i, j] + what i gains by one more, and head[j] by one fewer
        j and k swap heads  : change[head[k], j] + change[head[j], k]
    """
    width = links.shape[1]
    fewer_same_more = positions(3, lengths) - 1
    result = links.argmax(1)

    # From here on, the tensors hold only the sentences that still climb. Two words have no choice.
    rows = where_true(lengths > 2)
    links = take(links, rows)
    fertility = take(fertility, rows)
    heads = take(result, rows)
    inside = length_mask(take(lengths, rows), width)
    while len(rows):
        counts = fertilities(heads, inside)[:, :, None]
        scores = fertility_scores(fertility, counts + fewer_same_more)
        with_fewer, as_it_is, with_more = scores.unbind(2)
        move_gain, move, swap_gain, swap = _best_changes(
            links, heads, inside, with_more - as_it_is, with_fewer - as_it_is
        )

        is_swap = swap_gain > move_gain
        word = torch.where(is_swap, swap, move) % width
        partner = swap // width
        new_head = torch.where(is_swap, heads.gather(1, partner), move // width)
        # In a swap, the partner gets the word's old head. In a move, the word itself does.
        heads.scatter_(1, torch.where(is_swap, partner, word), heads.gather(1, word))
        heads.scatter_(1, word, new_head)

        improved = where_true(torch.maximum(move_gain, swap_gain)[:, 0] > _LEAST_GAIN)
        rows = take(rows, improved)
        links = take(links, improved)
        fertility = take(fertility, improved)
        heads = take(heads, improved)
        inside = take(inside, improved)
        result.index_copy_(0, rows, heads)
    return result
