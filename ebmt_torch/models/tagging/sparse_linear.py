"""A linear layer over sparse binary features, which are named by 64-bit keys.

A feature, such as "the word before is 'the'", is present or absent. The input is a `Ragged` with a
row of the present features' keys for each thing to score: all keys end to end in `values`, where
`owner` gives each one's row. A `KeyIndex` finds each key's row of weights, or -1.
"""

import torch
from torch import Tensor, nn

from ebmt_torch.ops.fitting import refill
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable


class SparseLinear(Resizable):
    """Sums a row of weights for each feature that is present."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.index = KeyIndex()
        self.weight = nn.Parameter(torch.zeros(0, outputs))

    def allocate(self, features: Ragged, outputs: int, min_count: int = 1) -> None:
        """Start again, with a zero weight for each feature seen at least `min_count` times."""
        keys, counts = features.values.unique(return_counts=True)
        self.index.store(keys[counts >= min_count])
        refill(self.weight, self.weight.new_zeros(len(self.index), outputs))

    def known(self, features: Ragged) -> Ragged:
        """Replace each feature's key by its row of `weight`, and drop those that have none."""
        rows = features.with_values(self.index.find(features.values))
        return rows.filter(rows.values >= 0)

    def forward(self, rows: Ragged) -> Tensor:
        """[len(rows), outputs]: the summed weights of each row of features, from `known`."""
        return segment_sum(take(self.weight, rows.values), rows.owner, len(rows))
