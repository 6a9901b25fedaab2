"""Best paths through batches of linear chains."""

import torch
from torch import Tensor

from ebmt_torch.ops.semiring import precise


def viterbi(emissions: Tensor, transitions: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The best score [B] and states [B, T] (-1 past the length). An empty chain scores 0.

        best[0, s] = emissions[0, s]
        best[t, s] = max over r of best[t-1, r] + transitions[r, s] + emissions[t, s]

    emissions: [B, T, S], start and end scores included; transitions: [S, S] or [B, S, S].
    """
    emissions = precise(emissions)
    best, pointers = emissions[:, 0], []
    for step in range(1, emissions.shape[1]):
        reached, previous = (best[:, :, None] + transitions).max(1)
        best = torch.where((step < lengths)[:, None], reached + emissions[:, step], best)
        pointers.append(previous)
    score, state = best.max(1)
    path = []
    for step in reversed(range(emissions.shape[1])):
        inside = step < lengths
        path.append(state.masked_fill(~inside, -1))
        if step:
            state = torch.where(inside, pointers[step - 1].gather(1, state[:, None])[:, 0], state)
    return score.masked_fill(lengths == 0, 0), torch.stack(path[::-1], 1)
