"""The loss of a new network, over all its subwords or over a sample of them.

The output layer of a small network costs nearly as much as all its other layers. So training may
score only the subwords that the batch wants, and a random few of the others. Each of those few
stands for several that were left out (Jean et al., 2015).
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import linear


@dataclass(frozen=True)
class Candidates:
    """The K subwords that a batch is scored on. The first is the padding, whose id is 0."""

    ids: Tensor  # [K], rising
    stands_for: Tensor  # [K]: how many subwords of the vocabulary each one stands for

    def places_of(self, ids: Tensor) -> Tensor:
        """Where these subwords, which must be candidates, stand among them."""
        return torch.searchsorted(self.ids, ids)


def all_candidates(size: int, device: torch.device) -> Candidates:
    return Candidates(torch.arange(size, device=device), torch.ones(size, device=device))


def sampled_candidates(wanted: set[int], size: int, count: int, device: torch.device) -> Candidates:
    """`count` of the `size` subwords, with all that are `wanted`; or all, if that leaves no room.

    >>> candidates = sampled_candidates({5, 7}, size=11, count=5, device=torch.device("cpu"))
    >>> sorted(candidates.stands_for.tolist())  # 0, 5 and 7, and two of the other eight
    [1.0, 1.0, 1.0, 4.0, 4.0]
    """
    needed = sorted(wanted | {0})
    if not len(needed) < count < size:
        return all_candidates(size, device)
    is_needed = torch.zeros(size, dtype=torch.bool, device="cpu")
    is_needed[needed] = True
    priority = torch.rand(size, device="cpu") + 2 * is_needed
    ids = priority.topk(count).indices.sort().values
    others_per_sample = (size - len(needed)) / (count - len(needed))
    stands_for = torch.where(is_needed[ids], 1.0, others_per_sample)
    return Candidates(ids.to(device), stands_for.to(device))


def smoothed_loss(
    states: Tensor, table: Tensor, stands_for: Tensor, wanted: Tensor, smoothing: float
) -> Tensor:
    """The mean cross-entropy with label smoothing, of `states` [N, width].

    `table` [K, width] has the candidates' vectors, and `wanted` [N] places in it. 0 is padding.
    """
    logits = linear(states, table).to(torch.promote_types(states.dtype, torch.float32))  # [N, K]
    # A comparison fuses with the other two sums over the logits, and a gather would not.
    is_wanted = torch.arange(len(table), device=table.device) == wanted[:, None]
    wanted_logit = (logits * is_wanted).sum(1)
    mean_logit = (logits * stands_for).sum(1) / stands_for.sum()
    log_total = (logits + stands_for.log()).logsumexp(1)
    losses = log_total - (1 - smoothing) * wanted_logit - smoothing * mean_logit
    is_real = wanted > 0
    return (losses * is_real).sum() / is_real.sum()
