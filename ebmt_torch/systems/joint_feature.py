"""The joint model as features: of single words in the forest, and of whole candidates."""

import torch

from ebmt_torch.models.aligner import Aligner
from ebmt_torch.ops.ragged import Ragged, buckets, length_mask, take

_CELLS_PER_BATCH = 1 << 19


@torch.no_grad()
def link_words(aligner: Aligner, source: Ragged, target: Ragged) -> tuple[Ragged, Ragged]:
    """The likeliest partner of each target word, and of each source word."""
    results = [side.with_values(torch.zeros_like(side.values)) for side in (target, source)]
    for rows in buckets(torch.maximum(source.lengths, target.lengths), _CELLS_PER_BATCH):
        posteriors = aligner.posteriors(source[rows], target[rows]).sum(0)
        for axis, result in enumerate(results, 1):
            best = posteriors.argmax(axis)
            row, column = length_mask(take(result.lengths, rows), best.shape[1]).nonzero().T
            result.values[result.offsets[rows[row]] + column] = best[row, column]
    return results[0], results[1]
