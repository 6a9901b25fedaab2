"""Merging the links of the two alignment directions."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.ragged import positions


def _neighbourhood(links: Tensor) -> Tensor:
    wide = pad(links, (1, 1, 1, 1))
    rows = wide[:, :-2] | wide[:, 1:-1] | wide[:, 2:]
    return rows[:, :, :-2] | rows[:, :, 1:-1] | rows[:, :, 2:]


def grow_diag_final_and(forward: Tensor, backward: Tensor, priority: Tensor) -> Tensor:
    """Grow the intersection of two link sets [B, I, J] towards their union.

    Add a link that touches a chosen one and has a free word; then any with two free words.
    Each round adds every sentence's eligible link of highest `priority` (which is >= 0).
    """
    links = forward & backward
    union = forward | backward
    for final in (False, True):
        growing = positions(len(links), links)
        while len(growing):
            chosen = links[growing]
            free_row = ~chosen.any(2, keepdim=True)
            free_column = ~chosen.any(1, keepdim=True)
            fits = (
                free_row & free_column
                if final
                else (free_row | free_column) & _neighbourhood(chosen)
            )
            best, cell = torch.where(fits & union[growing], priority[growing], -1).flatten(1).max(1)
            growing = growing[best >= 0]
            cell = cell[best >= 0]
            links[growing, cell // links.shape[2], cell % links.shape[2]] = True
    return links
