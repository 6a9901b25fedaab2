"""The path that a translation takes through its source."""

from torch import Tensor

from ebmt_torch.ops.ragged import Ragged


def origin_path(origins: Ragged, source_lengths: Tensor) -> Ragged:
    """`Aligner.origins`, for both sides between <s> and </s>."""
    path = origins.with_values(origins.values + 1).wrap(0, 0)
    path.values[path.offsets[1:] - 1] = source_lengths + 1
    return path
