"""The signed phi correlation between source and target words, over sentence pairs.

Of N sentence pairs, let s have the source word, t the target word, and b both:

    phi = (N * b - s * t) / sqrt(s * t * (N - s) * (N - t))

So phi is 1 for two words that always occur together, and 0 for independent words. Sentences are a
`Ragged`: their word ids end to end, where `owner` gives each one's sentence. `pack` makes one key
of two ids, and a `KeyIndex` finds each key's row, or -1.
"""

import torch
from torch import Tensor, nn

from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, buckets, expand, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup

_CELLS_PER_BATCH = 1 << 22  # pairs of a source and a target word


def _meetings(source: Ragged, target: Ragged) -> Tensor:
    """The key of each source word with each target word of the same row."""
    source_token, rank = expand(take(target.lengths, source.owner))
    target_word = take(target.values, target.offsets[source.owner[source_token]] + rank)
    return pack(take(source.values, source_token), target_word)


def _distinct(rows: Ragged) -> Ragged:
    """Keep each word of a row once."""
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
        batch_keys = []
        batch_counts = []
        longer = torch.maximum(source.lengths, target.lengths)
        for rows in buckets(longer, _CELLS_PER_BATCH * gpu_batch_factor(longer.device)):
            keys, counts = _meetings(source[rows], target[rows]).unique(return_counts=True)
            batch_keys.append(keys)
            batch_counts.append(counts)
        keys, key_row = torch.cat(batch_keys).unique(return_inverse=True)

        # The products below can overflow int64, and float32 would round them, so use float64.
        with_both = segment_sum(torch.cat(batch_counts), key_row, len(keys)).double()
        source_word, target_word = unpack(keys)
        with_source = torch.bincount(source.values)[source_word].double()
        with_target = torch.bincount(target.values)[target_word].double()
        del source_word, target_word  # there is one for each pair of words
        total = len(source)
        spread = with_source * with_target * (total - with_source) * (total - with_target)
        spread = spread.sqrt().clamp(min=1)
        self.pairs.store(keys)
        self.values = ((total * with_both - with_source * with_target) / spread).float()

    def forward(self, source: Ragged, target: Ragged) -> Tensor:
        """[B, I, J]: phi of each two words of these sentence pairs, or 0 if they never met."""
        keys = pack(source.padded()[:, :, None], target.padded()[:, None])
        return lookup(self.values, self.pairs.find(keys), 0)
