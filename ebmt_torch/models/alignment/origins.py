"""The path that a translation takes through its source."""

from torch import Tensor

from ebmt_torch.ops.ragged import Ragged


def origin_path(origins: Ragged, source_lengths: Tensor) -> Ragged:
    """Give the origins as they are once both sides stand between <s> and </s>.

    A target word's origin is the source position that it comes from. Every position moves up by
    one, and the target's <s> and </s> come from those of the source.

    >>> import torch
    >>> origin_path(Ragged.from_lists([[1, 0]]), source_lengths=torch.tensor([2])).tolist()
    [[0, 2, 1, 3]]
    """
    path = origins.with_values(origins.values + 1).wrap(0, 0)
    sentence_ends = path.offsets[1:] - 1
    path.values[sentence_ends] = source_lengths + 1
    return path
