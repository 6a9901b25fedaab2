"""The pairs of a memory that between them have an input's n-grams, each several times."""

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import extend_hash, hash_columns, pack, unpack
from ebmt_torch.ops.ragged import Ragged, take, where_true
from ebmt_torch.ops.segments import (
    first_occurrences,
    rank_by_segment,
    segment_max,
    segment_sum,
    top_per_segment,
)
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable

_ORDERS = 3  # the longest n-gram, in subwords
_LISTED = 256  # the pairs that are kept for an n-gram
_MOST = 1024  # the pairs that are given for an input


def _grams(texts: Ragged) -> tuple[Tensor, Tensor]:
    """The text and key of each distinct n-gram of a text."""
    keys = torch.zeros_like(texts.values)
    found = []
    for order in range(_ORDERS):
        keys = extend_hash(keys, texts.values.roll(order))
        found.append(torch.stack([texts.owner, keys])[:, texts.rank >= order])
    owner, keys = torch.cat(found, 1)
    first = first_occurrences(hash_columns(owner, keys))
    return take(owner, first), take(keys, first)


class RelatedPairs(Resizable):
    """An inverted index from n-grams of subwords to the pairs whose sources have them."""

    def __init__(self) -> None:
        super().__init__()
        self.grams = KeyIndex()
        self.pairs = RaggedTable(torch.int32)

    def fit(self, sources: Ragged) -> None:
        pair, keys = _grams(sources)
        distinct, gram = keys.unique(return_inverse=True)
        shuffle = hash_columns(pair, keys) & 0xFFFFFF
        kept = top_per_segment(shuffle, gram, _LISTED)
        self.grams.store(distinct)
        self.pairs.store(Ragged.from_owners(take(pair, kept), take(gram, kept), len(distinct)))

    def forward(self, inputs: Ragged) -> Ragged:
        """Each n-gram names its pairs in turn, starting with those that share most of the input."""
        sentence, keys = _grams(inputs)
        known = where_true((gram := self.grams.find(keys)) >= 0)
        listed = self.pairs[take(gram, known)]
        keys, member = pack(take(sentence, take(known, listed.owner)), listed.values).unique(
            return_inverse=True
        )
        # Whole numbers, so that no sum depends on its order.
        rarity = (4 * (2 * _LISTED / listed.lengths).log2()).long()
        shared = segment_sum(take(rarity, listed.owner), member, len(keys))
        order, turn = rank_by_segment(take(shared, member), listed.owner)
        earliest = -segment_max(-turn.float(), take(member, order), len(keys))
        sentence, pair = unpack(keys)
        best = top_per_segment(shared.clamp(max=4095) - 4096 * earliest, sentence, _MOST)
        return Ragged.from_owners(take(pair, best), take(sentence, best), len(inputs))
