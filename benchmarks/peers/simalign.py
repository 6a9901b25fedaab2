"""SimAlign's two greedy methods (Jalili Sabet et al., 2020), on the mean states of words."""

import torch
from torch.nn.functional import normalize

DISCOUNT = 0.9


def _mutual(table):
    return (table == table.amax(0)) & (table == table.amax(1, keepdim=True)) & (table > 0)


def links(source_states, target_states, rounds):
    """One round is Argmax, and two are Itermax, whose second is for the words left over."""
    table = (normalize(source_states) @ normalize(target_states).T + 1) / 2
    found = _mutual(table)
    for _ in range(rounds - 1):
        free = (~found.any(1, keepdim=True)).float() + (~found.any(0)).float()
        found |= _mutual(table * (DISCOUNT * free).clamp(max=1))
    return set(map(tuple, torch.nonzero(found).tolist()))
