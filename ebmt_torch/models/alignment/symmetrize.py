"""Merging the links of the two alignment directions, by the heuristic grow-diag-final-and."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.ragged import positions


def _neighbourhood(links: Tensor) -> Tensor:
    """[B, I, J]: true at each link, and at the eight cells around it."""
    framed = pad(links, (1, 1, 1, 1))
    taller = framed[:, :-2] | framed[:, 1:-1] | framed[:, 2:]
    return taller[:, :, :-2] | taller[:, :, 1:-1] | taller[:, :, 2:]


def _eligible(links: Tensor, is_final: bool) -> Tensor:
    """[B, I, J]: where a link may be added to these. A word is free if it has no link yet."""
    source_is_free = ~links.any(2, keepdim=True)
    target_is_free = ~links.any(1, keepdim=True)
    if is_final:
        return source_is_free & target_is_free
    return (source_is_free | target_is_free) & _neighbourhood(links)


def grow_diag_final_and(forward: Tensor, backward: Tensor, priority: Tensor) -> Tensor:
    """Grow the intersection of two link sets [B, I, J] towards their union.

    First, add links that touch a chosen one and have a word that is still unlinked ("grow-diag").
    Then add any whose two words are both unlinked ("final-and"). Each round adds every sentence's
    eligible link of highest `priority` [B, I, J], which must not be negative.
    """
    links = forward & backward
    union = forward | backward
    width = links.shape[2]
    for is_final in (False, True):
        growing = positions(len(links), links)  # the sentences that may still gain a link
        while len(growing):
            is_candidate = _eligible(links[growing], is_final) & union[growing]
            best_priority, cell = torch.where(is_candidate, priority[growing], -1).flatten(1).max(1)
            has_candidate = best_priority >= 0
            growing = growing[has_candidate]
            cell = cell[has_candidate]
            links[growing, cell // width, cell % width] = True
    return links
