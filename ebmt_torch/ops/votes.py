"""How much of a text's n-grams a weighted set of other texts has too."""

import torch
from torch import Tensor

from ebmt_torch.ops.bleu import ngram_counts
from ebmt_torch.ops.hashing import extend_hash
from ebmt_torch.ops.ragged import Ragged, expand, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import find_sorted, lookup


def tally(keys: Tensor, weights: Tensor, queries: Tensor) -> Tensor:
    """For each query, the total weight of the keys equal to it."""
    distinct, member = keys.unique(return_inverse=True)
    return lookup(segment_sum(weights, member, len(distinct)), find_sorted(distinct, queries), 0)


def _numbered(row: Tensor, keys: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """A key for each occurrence of an n-gram, so that a second one only matches a second one."""
    ngram, number = expand(counts.long())
    return take(row, ngram), extend_hash(take(keys, ngram), number)


def ngram_votes(
    texts: Ragged, sentence: Tensor, voters: Ragged, voter_sentence: Tensor, weights: Tensor
) -> Tensor:
    """[len(texts), 4]: clipped matches of each order, summed over voters by weight."""
    columns = []
    for asked, offered in zip(
        ngram_counts(texts, sentence), ngram_counts(voters, voter_sentence), strict=True
    ):
        (row, queries), (voter, keys) = _numbered(*asked), _numbered(*offered)
        columns.append(segment_sum(tally(keys, take(weights, voter), queries), row, len(texts)))
    return torch.stack(columns, 1)
