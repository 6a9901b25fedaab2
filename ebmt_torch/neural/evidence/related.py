"""Choosing the stored sentence pairs that between them have an input's n-grams, each several times.

A kNN-MT search for that input then looks only at these pairs. Each n-gram of the input lists the
pairs whose sources have it, those that share most with the input first. Then the n-grams take turns
to name their next pair, until there are enough. So a rare word's few pairs are never crowded out:
if "the" lists the pairs 4, 9 and 2, and "fjord" only 7, then 4 and 7 come first, then 9, then 2.

A `Ragged` holds rows of ids end to end in `values`. A value's `owner` is its row, and its `rank`
its position there. A `KeyIndex` finds the row of an n-gram's hash, or -1. `pack` makes one key of
two numbers. The `segment` functions sum, rank or pick within the groups that their second argument
names, and `take(values, index)` is `values[index]`.
"""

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
_TURN_COST = 4096  # exceeds any clamped `shared` score, so an earlier turn always wins


def _grams(texts: Ragged) -> tuple[Tensor, Tensor]:
    """The number of the text, and the key, of each distinct n-gram of each text."""
    keys = torch.zeros_like(texts.values)
    by_order = []
    for back in range(_ORDERS):
        keys = extend_hash(keys, texts.values.roll(back))  # one more subword to the left joins
        is_whole = texts.rank >= back
        by_order.append(torch.stack([texts.owner, keys])[:, is_whole])
    owner, keys = torch.cat(by_order, 1)
    first = first_occurrences(hash_columns(owner, keys))
    return take(owner, first), take(keys, first)


class RelatedPairs(Resizable):
    """An inverted index from n-grams of subwords to the pairs whose sources have them."""

    def __init__(self) -> None:
        super().__init__()
        self.grams = KeyIndex()
        self.pairs = RaggedTable(torch.int32)  # a row for each of `grams`

    def fit(self, sources: Ragged) -> None:
        pair, keys = _grams(sources)
        distinct, gram = keys.unique(return_inverse=True)
        # A common n-gram keeps a sample of its pairs. 24 bits of a hash are exact as a float32.
        shuffle = hash_columns(pair, keys) & 0xFFFFFF
        kept = top_per_segment(shuffle, gram, _LISTED)
        self.grams.store(distinct)
        self.pairs.store(Ragged.from_owners(take(pair, kept), take(gram, kept), len(distinct)))

    def forward(self, inputs: Ragged) -> Ragged:
        """For each input, the numbers of its related pairs, in the order of their turns."""
        sentence, keys = _grams(inputs)
        gram = self.grams.find(keys)
        known = where_true(gram >= 0)
        listed = self.pairs[take(gram, known)]  # a row of pairs for each known n-gram of an input

        # A candidate is an input with one pair, which several of its n-grams may list.
        sentence = take(sentence, take(known, listed.owner))
        candidates, candidate = pack(sentence, listed.values).unique(return_inverse=True)
        # A pair's `shared` score sums the rarity of the input's n-grams that list it. These are
        # whole numbers, so that no sum depends on its order.
        rarity = (4 * (2 * _LISTED / listed.lengths).log2()).long()
        shared = segment_sum(take(rarity, listed.owner), candidate, len(candidates))

        order, turn = rank_by_segment(take(shared, candidate), listed.owner)
        earliest_turn = -segment_max(-turn.float(), take(candidate, order), len(candidates))
        priority = shared.clamp(max=_TURN_COST - 1) - _TURN_COST * earliest_turn
        sentence, pair = unpack(candidates)
        best = top_per_segment(priority, sentence, _MOST)
        return Ragged.from_owners(take(pair, best), take(sentence, best), len(inputs))
