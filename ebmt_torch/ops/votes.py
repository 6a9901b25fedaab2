"""How much of a text's n-grams a weighted set of other texts has too."""

import torch
from torch import Tensor

from ebmt_torch.ops.bleu import ORDER
from ebmt_torch.ops.hashing import HASH_BASE, extend_hash, scramble
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.ops.segments import rank_in_run, segment_sum
from ebmt_torch.ops.tables import find_sorted


def tally(keys: Tensor, weights: Tensor, queries: Tensor) -> Tensor:
    """For each query, the total weight of the keys equal to it."""
    distinct, member = keys.unique(return_inverse=True)
    totals = segment_sum(weights, member + 1, len(distinct) + 1)  # the first is for no key
    found = take(totals, find_sorted(distinct, queries).view(-1) + 1)
    return found.view(*queries.shape, *weights.shape[1:])


def _numbered(texts: Ragged, sentence: Tensor) -> tuple[Tensor, Tensor]:
    """[ORDER, tokens]: a key for the n-gram of each length at each token, and whether it fits.

    A second occurrence in a text has another key, so that it only matches a second one.
    """
    keys = [take(sentence, texts.owner)]
    mixed = scramble(texts.values)
    for skip in range(ORDER):
        keys.append(mixed.roll(-skip).add(keys[-1], alpha=HASH_BASE))
    fits = take(texts.lengths, texts.owner) - texts.rank > positions(ORDER, mixed)[:, None]
    grams = torch.stack(keys[1:]) * fits
    ordered, order = extend_hash(grams, texts.owner).view(-1).sort()
    number = torch.empty_like(order).scatter_(0, order, rank_in_run(ordered))
    return extend_hash(grams, number.view_as(grams)), fits


def ngram_votes(
    texts: Ragged, sentence: Tensor, voters: Ragged, voter_sentence: Tensor, weights: Tensor
) -> Tensor:
    """[len(texts), 4]: clipped matches of each order, summed over voters by weight."""
    (queries, asked) = _numbered(texts, sentence)
    (keys, offered) = _numbered(voters, voter_sentence)
    votes = tally(keys.view(-1), (take(weights, voters.owner) * offered).view(-1), queries)
    return segment_sum((votes * asked).T, texts.owner, len(texts))
