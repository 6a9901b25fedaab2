"""Batches of linear chains. A path scores the sum of its emissions and transitions.

emissions: [B, T, S] with T >= 1, start and end scores included; lengths: [B].
An empty chain has one path, which scores 0.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.ragged import length_mask, positions
from ebmt_torch.ops.semiring import logsumexp, precise

_FEW_STATES = 10  # up to here, Viterbi is faster if it keeps all its sums


@torch.no_grad()
def viterbi(emissions: Tensor, transitions: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The best score [B] and states [B, T], which are -1 past the length.

        best[0, s] = emissions[0, s]
        best[t, s] = max over r of best[t-1, r] + transitions[r, s] + emissions[t, s]

    transitions: [S, S] or [B, S, S].
    """
    # The batch goes last, where reductions over states vectorise.
    steps = precise(emissions).permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
    size = steps.shape[1]
    shared = transitions.dim() == 2
    moves = transitions[:, :, None] if shared else transitions.permute(1, 2, 0)
    moves = moves.to(steps).expand(size, size, len(lengths)).contiguous()
    inside = length_mask(lengths, len(steps))
    path = (_keeping_pointers if size <= _FEW_STATES else _recomputing)(steps, moves, inside.T)
    last = steps[(lengths - 1).clamp(min=0), :, positions(len(lengths), lengths)]
    return last.amax(1).masked_fill(lengths == 0, 0), path.T.masked_fill(~inside, -1)


def _recomputing(best: Tensor, moves: Tensor, inside: Tensor) -> Tensor:
    """The path [T, B]. The emissions [T, S, B] become the table `best`.

    Only the pointers on the best path are needed, so they are found on the way back.
    """
    sums = torch.empty_like(moves)
    peak = torch.empty_like(best[0])
    for last, row in zip(best[:, :, None], best[1:], strict=False):
        row += torch.amax(torch.add(last, moves, out=sums), 0, out=peak)
    # One more state holds the path past its length, and costs nothing to enter.
    rows = torch.cat([best, torch.where(inside, -torch.inf, torch.inf).to(best)[:, None]], 1)
    path = [torch.full_like(inside[:1], len(moves), dtype=torch.long)]
    moves = pad(moves, (0, 0, 0, 1, 0, 1))
    for row in rows[:, :, None].unbind()[::-1]:
        path.append(moves.gather(1, path[-1].expand_as(row)).add_(row).max(0).indices)
    return torch.cat(path[:0:-1])


def _keeping_pointers(best: Tensor, moves: Tensor, inside: Tensor) -> Tensor:
    """Likewise. With few states, it pays to keep all sums and find all pointers in one pass."""
    sums = best.new_empty(len(best) - 1, *moves.shape)
    peaks = torch.empty_like(best[1:])
    for last, own, peak, row in zip(best[:, :, None], sums, peaks, best[1:], strict=False):
        row += torch.amax(torch.add(last, moves, out=own), 0, out=peak)
    # argmax does not vectorise. A magnified shortfall from the peak outweighs a state's number.
    states = positions(len(moves), best).to(best)[:, None]
    torch.add(states[:, None], sums.sub_(peaks[:, None]), alpha=1e38, out=sums)
    pointers = torch.where(inside[1:, None], sums.amax(1).nan_to_num_(0), states).long()
    ends = (inside.sum(0) - 1).clamp(min=0)
    path = [best.gather(0, ends.expand_as(best[:1])).max(1).indices]
    for pointer in pointers.unbind()[::-1]:
        path.append(pointer.gather(0, path[-1]))
    return torch.cat(path[::-1])


def kbest_paths(
    emissions: Tensor, transitions: Tensor, lengths: Tensor, k: int
) -> tuple[Tensor, Tensor]:
    """Scores [B, k], best first, and states [B, k, T]. A missing path scores -inf and is all -1.

    `viterbi`, with each state s split into its k best arrivals, numbered s * k + rank.
    """
    emissions = precise(emissions)
    best = emissions[:, 0, :, None].masked_fill(positions(k, emissions) > 0, -torch.inf).flatten(1)
    # [S, S * k]
    arrivals = transitions.T.repeat_interleave(k, 1)
    pointers = []
    for step in range(1, emissions.shape[1]):
        reached, previous = (best[:, None] + arrivals).topk(k)
        reached = (reached + emissions[:, step, :, None]).flatten(1)
        best = torch.where((step < lengths)[:, None], reached, best)
        pointers.append(previous.flatten(1))
    scores, item = best.topk(k)
    path = []
    for step in reversed(range(emissions.shape[1])):
        inside = (step < lengths)[:, None]
        path.append((item // k).masked_fill(~inside | scores.isneginf(), -1))
        if step:
            item = torch.where(inside, pointers[step - 1].gather(1, item), item)
    only_one = (positions(k, scores) == 0).to(scores.dtype).log()
    return torch.where((lengths == 0)[:, None], only_one, scores), torch.stack(path[::-1], 2)


def _forward_scores(emissions: Tensor, transitions: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, S]: `viterbi`'s table with logsumexp for max. Past the length, its last row."""
    first, *rest = precise(emissions).unbind(1)
    rows = [first]
    for step, emission in enumerate(rest, 1):
        reached = logsumexp(rows[-1][:, :, None] + transitions, 1) + emission
        rows.append(torch.where((step < lengths)[:, None], reached, rows[-1]))
    return torch.stack(rows, 1)


def log_partition(emissions: Tensor, transitions: Tensor, lengths: Tensor) -> Tensor:
    """[B]: the logsumexp of all paths' scores."""
    last = _forward_scores(emissions, transitions, lengths)[:, -1]
    return logsumexp(last, 1).masked_fill(lengths == 0, 0)


def state_marginals(emissions: Tensor, transitions: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, S]: each state's probability under softmax over paths; 0 past the length."""
    emissions, width = precise(emissions), emissions.shape[1]
    mirror = (lengths[:, None] - 1 - positions(width, lengths)).clamp(min=0)
    mirror = mirror[:, :, None].expand_as(emissions)
    forward = _forward_scores(emissions, transitions, lengths)
    backward = _forward_scores(emissions.gather(1, mirror), transitions.T, lengths)
    # Both tables count the state's own emission.
    through = forward + backward.gather(1, mirror) - emissions.nan_to_num(0, 0, 0)
    total = logsumexp(through, 2).nan_to_num(0, 0, 0)[:, :, None]
    return (through - total).exp() * length_mask(lengths, width)[:, :, None]


@torch.no_grad()
def expected_counts(emissions: Tensor, transitions: Tensor, lengths: Tensor) -> tuple[Tensor, ...]:
    """The summed log partition, and its gradients in the emissions and in the transitions.

    Scaled forward-backward by matrix products, for full-batch training: many times faster than
    autograd, but only for finite emissions of moderate size and for lengths >= 1.
    """
    inside = length_mask(lengths, emissions.shape[1]).T[:, :, None]  # [T, B, 1]
    scores = emissions.transpose(0, 1).double()
    peak = scores.amax(2, keepdim=True)
    emit = (scores - peak).clamp(min=-200).exp()
    move = transitions.double().exp()
    alpha = emit.contiguous().clone()
    totals = torch.ones_like(peak)
    for step in range(len(emit)):
        if step:
            alpha[step] *= alpha[step - 1] @ move
        totals[step] = alpha[step].sum(1, keepdim=True)
        alpha[step] /= totals[step]
    weighted = emit / totals * inside
    beta = torch.ones_like(alpha)
    for step in reversed(range(1, len(emit))):
        weighted[step] *= beta[step]
        beta[step - 1] = torch.where(inside[step], weighted[step] @ move.T, 1)
    moves = move * (alpha[:-1].flatten(0, 1).T @ weighted[1:].flatten(0, 1))
    total = ((totals.log() + peak) * inside).sum()
    states = (alpha * beta * inside).transpose(0, 1)
    return tuple(each.to(emissions.dtype) for each in (total, states, moves))
