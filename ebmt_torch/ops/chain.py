"""Dynamic programs on batches of linear chains, as a CRF or an HMM needs them.

A path has one of S states at each of T steps, and scores the sum of its emissions and transitions.
`emissions` are [B, T, S] with T >= 1, start and end scores included. `transitions` are [from, to],
and `lengths` [B]. An empty chain has one path, which scores 0.

Take two states, with the emissions [1, 0] at the first step and [0, 2] at the second, and a
transition of -0.5 for changing state. The paths 00, 01, 10 and 11 score 1, 2.5, -0.5 and 2.
`viterbi` gives 01, `kbest_paths` goes on with 11, and `log_partition` is the logsumexp of all four.

`precise` casts to float32 or better, `positions` is `arange`, and `length_mask` is true at the
steps before each length.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.ragged import length_mask, positions
from ebmt_torch.ops.semiring import logsumexp, precise

_FEW_STATES = 10  # up to here, Viterbi is faster if it keeps all its sums
_MOST_SUMS = 1 << 21  # that a CPU keeps at once, so that they fit its cache


@torch.no_grad()
def viterbi(emissions: Tensor, transitions: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The best score [B] and states [B, T], which are -1 past the length.

        best[0, s] = emissions[0, s]
        best[t, s] = max over r of best[t-1, r] + transitions[r, s] + emissions[t, s]

    transitions: [S, S] or [B, S, S].
    """
    chains, steps, state_count = emissions.shape
    if emissions.is_cpu and state_count <= _FEW_STATES:
        most_chains = max(_MOST_SUMS // max(steps * state_count**2, 1), 1)
        if chains > most_chains:
            return _viterbi_in_parts(emissions, transitions, lengths, most_chains)
    # The batch goes last, where reductions over states vectorise. This copy becomes the table.
    best = precise(emissions).permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
    is_shared = transitions.dim() == 2
    moves = transitions[:, :, None] if is_shared else transitions.permute(1, 2, 0)
    moves = moves.to(best).expand(state_count, state_count, len(lengths)).contiguous()
    inside = length_mask(lengths, len(best))  # [B, T]
    if state_count <= _FEW_STATES:
        path = _keeping_pointers(best, moves, inside.T)
    else:
        path = _recomputing(best, moves, inside.T)
    last_step = (lengths - 1).clamp(min=0)
    final_scores = best[last_step, :, positions(len(lengths), lengths)]  # [B, S]
    scores = final_scores.amax(1).masked_fill(lengths == 0, 0)
    return scores, path.T.masked_fill(~inside, -1)


def _viterbi_in_parts(
    emissions: Tensor, transitions: Tensor, lengths: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """`viterbi`, for `size` chains at a time."""
    scores = []
    paths = []
    for start in range(0, len(lengths), size):
        part = slice(start, start + size)
        their_transitions = transitions if transitions.dim() == 2 else transitions[part]
        their_scores, their_paths = viterbi(emissions[part], their_transitions, lengths[part])
        scores.append(their_scores)
        paths.append(their_paths)
    return torch.cat(scores), torch.cat(paths)


def _recomputing(best: Tensor, moves: Tensor, inside: Tensor) -> Tensor:
    """The best path [T, B]. `best` [T, S, B] has the emissions, and becomes Viterbi's table.

    `moves` are the transitions [S, S, B], and `inside` [T, B] is true before each chain's length.
    Only the pointers on the best path are needed, so they are found on the way back.
    """
    sums = torch.empty_like(moves)
    peak = torch.empty_like(best[0])
    for previous, row in zip(best[:, :, None], best[1:], strict=False):
        torch.add(previous, moves, out=sums)
        torch.amax(sums, 0, out=peak)
        row += peak

    # One more state holds the path past its length, and costs nothing to enter.
    extra_state = len(moves)
    extra_scores = torch.where(inside, -torch.inf, torch.inf).to(best)
    rows = torch.cat([best, extra_scores[:, None]], 1)  # [T, S + 1, B]
    state = torch.full_like(inside[:1], extra_state, dtype=torch.long)  # [1, B]
    moves = pad(moves, (0, 0, 0, 1, 0, 1))
    path = []
    for row in reversed(rows[:, :, None].unbind()):
        moves_into_state = moves.gather(1, state.expand_as(row))  # [S + 1, 1, B]
        state = moves_into_state.add_(row).max(0).indices
        path.append(state)
    return torch.cat(path[::-1])


def _keeping_pointers(best: Tensor, moves: Tensor, inside: Tensor) -> Tensor:
    """As `_recomputing`. With few states, it pays to keep all sums and find all pointers at once.

    A pointer is the state before, on the best path into a state.
    """
    sums = best.new_empty(len(best) - 1, *moves.shape)  # [T - 1, from, to, B]
    peaks = torch.empty_like(best[1:])
    steps = zip(best[:, :, None], sums, peaks, best[1:], strict=False)
    for previous, step_sums, peak, row in steps:
        torch.add(previous, moves, out=step_sums)
        torch.amax(step_sums, 0, out=peak)
        row += peak

    # argmax does not vectorise, but amax does. So each sum becomes the number of its `from` state,
    # less a huge multiple of its shortfall from the peak. The largest of those is the best state.
    states = positions(len(moves), best).to(best)[:, None]
    shortfalls = sums.sub_(peaks[:, None])
    torch.add(states[:, None], shortfalls, alpha=1e38, out=sums)
    # Past a chain's length, each state points to itself.
    pointers = torch.where(inside[1:, None], sums.amax(1).nan_to_num_(0), states).long()

    last_step = (inside.sum(0) - 1).clamp(min=0)
    final_scores = best.gather(0, last_step.expand_as(best[:1]))  # [1, S, B]
    path = [final_scores.max(1).indices]
    for pointer in reversed(pointers.unbind()):
        path.append(pointer.gather(0, path[-1]))
    return torch.cat(path[::-1])


def kbest_paths(
    emissions: Tensor, transitions: Tensor, lengths: Tensor, k: int
) -> tuple[Tensor, Tensor]:
    """Scores [B, k], best first, and states [B, k, T]. A missing path scores -inf and is all -1.

    This is `viterbi` on *items*: each state s is split into its k best arrivals, which are
    numbered s * k + rank.
    """
    emissions = precise(emissions)
    is_later_rank = positions(k, emissions) > 0  # at the first step, a state has only one arrival
    best = emissions[:, 0, :, None].masked_fill(is_later_rank, -torch.inf).flatten(1)  # [B, S * k]
    arrivals = transitions.T.repeat_interleave(k, 1)  # [S, S * k]: into a state, from an item
    pointers = []
    for step in range(1, emissions.shape[1]):
        reached, previous = (best[:, None] + arrivals).topk(k)  # [B, S, k]
        reached = (reached + emissions[:, step, :, None]).flatten(1)
        best = torch.where((step < lengths)[:, None], reached, best)
        pointers.append(previous.flatten(1))

    scores, item = best.topk(k)
    path = []
    for step in reversed(range(emissions.shape[1])):
        inside = (step < lengths)[:, None]
        state = item // k
        path.append(state.masked_fill(~inside | scores.isneginf(), -1))
        if step > 0:
            item = torch.where(inside, pointers[step - 1].gather(1, item), item)

    empty_chain_scores = (positions(k, scores) == 0).to(scores.dtype).log()  # 0, -inf, -inf, ...
    scores = torch.where((lengths == 0)[:, None], empty_chain_scores, scores)
    return scores, torch.stack(path[::-1], 2)


def _forward_scores(emissions: Tensor, transitions: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, S]: the table of the forward algorithm, which is `viterbi`'s with logsumexp for max.

    Past a chain's length, its last row is repeated.
    """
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
    emissions = precise(emissions)
    width = emissions.shape[1]
    # The backward algorithm is the forward one on each chain in reverse. `mirror` reverses them.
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

    This is scaled forward-backward (Rabiner, 1989) by matrix products, for full-batch training. It
    is many times faster than autograd, but only for finite emissions of moderate size and for
    lengths >= 1.
    """
    inside = length_mask(lengths, emissions.shape[1]).T[:, :, None]  # [T, B, 1]
    scores = emissions.transpose(0, 1).double()  # [T, B, S]
    peak = scores.amax(2, keepdim=True)
    emit = (scores - peak).clamp(min=-200).exp()
    move = transitions.double().exp()

    # Forward. Each step's alpha is divided by its total, so that nothing underflows.
    alpha = emit.contiguous().clone()
    totals = torch.ones_like(peak)
    for step in range(len(emit)):
        if step > 0:
            alpha[step] *= alpha[step - 1] @ move
        totals[step] = alpha[step].sum(1, keepdim=True)
        alpha[step] /= totals[step]

    # Backward, on the same scale. `weighted` becomes each step's emissions times its beta.
    weighted = emit / totals * inside
    beta = torch.ones_like(alpha)
    for step in reversed(range(1, len(emit))):
        weighted[step] *= beta[step]
        beta[step - 1] = torch.where(inside[step], weighted[step] @ move.T, 1)

    move_counts = move * (alpha[:-1].flatten(0, 1).T @ weighted[1:].flatten(0, 1))  # [S, S]
    log_total = ((totals.log() + peak) * inside).sum()
    state_counts = (alpha * beta * inside).transpose(0, 1)  # [B, T, S]
    dtype = emissions.dtype
    return log_total.to(dtype), state_counts.to(dtype), move_counts.to(dtype)
