"""The signed phi correlation between source and target words, over sentence pairs."""

import torch
from torch import Tensor, nn

from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, buckets, expand, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup

_CELLS_PER_BATCH = 1 << 22  # pairs of a source and a target word


def _distinct(rows: Ragged) -> Ragged:
    row, word = unpack(pack(rows.owner, rows.values).unique())
    return Ragged.from_owners(word, row, len(rows))


class Phi(Resizable):
    """The phi coefficient of each two words that meet in a sentence pair."""

    def __init__(self) -> None:
        super().__init__()
        self.pairs = KeyIndex()
        self.values: Tensor = nn.Buffer(torch.zeros(0))

    def fit(self, source: Ragged, target: Ragged) -> None:
        source = _distinct(source)
        target = _distinct(target)
        parts = []
        longer = torch.maximum(source.lengths, target.lengths)
        for rows in buckets(longer, _CELLS_PER_BATCH * growth(longer.device)):
            first = source[rows]
            second = target[rows]
            token, rank = expand(take(second.lengths, first.owner))
            other = take(second.values, second.offsets[first.owner[token]] + rank)
            parts.append(pack(take(first.values, token), other).unique(return_counts=True))
        keys, counts = map(torch.cat, zip(*parts, strict=True))
        keys, member = keys.unique(return_inverse=True)
        both = segment_sum(counts, member, len(keys)).double()
        total = len(source)
        a, b = (
            torch.bincount(side.values)[words].double()  # the products overflow float32
            for side, words in zip((source, target), unpack(keys), strict=True)
        )
        spread = (a * b * (total - a) * (total - b)).sqrt().clamp(min=1)
        self.pairs.store(keys)
        self.values = ((total * both - a * b) / spread).float()

    def forward(self, source: Ragged, target: Ragged) -> Tensor:
        """[B, I, J], for sentence pairs of the corpus."""
        keys = pack(source.padded()[:, :, None], target.padded()[:, None])
        return lookup(self.values, self.pairs.find(keys), 0)
