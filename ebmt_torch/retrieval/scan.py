"""Comparing many inputs with every example, to learn where each one's nearest examples lie.

An *example* is a stored sentence. Its *similarity* to an input is 1 - their edit distance in words
/ the longer one's length. For an input that is far from all examples, no index can rule out many.
It is then quickest to *scan*: to compare all of them, with many inputs side by side.

To keep every similarity would take too much memory. So the examples stand in small *groups*, and
only each group's highest similarity, its *peak*, is kept. If the peaks are 0.2, 0.5, 0.3 and 0.4,
and two examples are wanted, those must lie in the second and the fourth group.

Shapes: B inputs, T examples and G groups. `take(a, i)` is `a[i]`, and a `Ragged` holds sentences.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, a letter is a size that varies from call to call, and `_` one that does not.
"""

import torch
from torch import Tensor

from ebmt_torch.ops.bit_edit import BitPatterns
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.growth import cache_step
from ebmt_torch.ops.ragged import Ragged, take

GROUP = 8  # examples
_PAIRS_PER_STEP = 1 << 17  # of an input and an example; their bit masks fit a CPU's cache


def edit_similarity(distances: Tensor, lengths: Tensor, other_lengths: Tensor) -> Tensor:
    """1 - distance / the longer length.

    >>> edit_similarity(torch.tensor([1]), torch.tensor([3]), torch.tensor([4]))
    tensor([0.7500])
    """
    return 1 - distances / torch.maximum(lengths, other_lengths).clamp(min=1)


@fused(gain=4, distances="G _ B", example_lengths="G _", is_in_use="G _", input_lengths="B")
def _peaks(
    distances: Tensor, example_lengths: Tensor, is_in_use: Tensor, input_lengths: Tensor
) -> Tensor:
    """[G, B]: each group's highest similarity. An example that is not in use counts as 0."""
    similarity = edit_similarity(distances, example_lengths[:, :, None], input_lengths)
    return (similarity * is_in_use[:, :, None]).amax(1)


def group_peaks(
    inputs: Ragged, patterns: BitPatterns, texts: Ragged, groups: Tensor, is_in_use: Tensor
) -> Tensor:
    """[B, G]: the highest similarity of each input in each group.

    `patterns` are the inputs as bit masks. `groups` [G, GROUP] are rows of `texts`, in the order of
    their lengths, and `is_in_use` is of the same shape.
    """
    input_lengths = inputs.lengths.int()
    pairs_per_step = cache_step(_PAIRS_PER_STEP, groups.device)
    step = max(pairs_per_step // (GROUP * len(inputs)), 1)
    parts = []
    for some_groups, are_in_use in zip(groups.split(step), is_in_use.split(step), strict=True):
        examples = some_groups.flatten()  # [T]
        lengths = take(texts.offsets, examples + 1) - take(texts.offsets, examples)
        distances = patterns.all_distances(texts, examples).view(*some_groups.shape, -1)
        example_lengths = lengths.int().view_as(some_groups)
        parts.append(_peaks(distances, example_lengths, are_in_use.float(), input_lengths))
    return torch.cat(parts).T
