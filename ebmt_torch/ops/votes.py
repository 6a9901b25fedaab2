"""How many of a text's n-grams a weighted set of other texts, the *voters*, has too.

Each n-gram is hashed together with the number of its input, so that texts of a whole batch can be
matched at once, and only those of the same input meet.

Take the text "a b", and the voters "a b" with the weight 0.75 and "a c" with 0.25. Its unigrams get
1 for "a" and 0.75 for "b", and its bigram gets 0.75. So `ngram_votes` gives [1.75, 0.75, 0, 0].

A `Ragged` holds the texts' ids end to end in `values`. An id's `owner` is its text, and its `rank`
its position there. `take(values, index)` is `values[index]`, and `segment_sum` sums by group.
"""

import torch
from torch import Tensor

from ebmt_torch.ops.bleu import ORDER
from ebmt_torch.ops.hashing import HASH_BASE, extend_hash, scramble
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.ops.segments import rank_in_run, segment_sum
from ebmt_torch.ops.tables import find_sorted


def tally(keys: Tensor, weights: Tensor, queries: Tensor) -> Tensor:
    """For each query, the total weight of the keys equal to it.

    >>> tally(torch.tensor([5, 7, 5]), torch.tensor([1.0, 2.0, 3.0]), torch.tensor([5, 6]))
    tensor([4., 0.])
    """
    distinct, member = keys.unique(return_inverse=True)
    totals = segment_sum(weights, member + 1, len(distinct) + 1)  # the first is for no key
    answers = take(totals, find_sorted(distinct, queries).view(-1) + 1)
    return answers.view(*queries.shape, *weights.shape[1:])


def _numbered(texts: Ragged, sentence: Tensor) -> tuple[Tensor, Tensor]:
    """[ORDER, tokens]: a key for the n-gram of each length at each token, and whether it fits.

    A second occurrence in a text has another key, so that it only matches a second one.
    """
    keys = [take(sentence, texts.owner)]
    scrambled = scramble(texts.values)
    for skip in range(ORDER):
        # This is `extend_hash` by the token `skip` places on, with the scrambling done only once.
        keys.append(scrambled.roll(-skip).add(keys[-1], alpha=HASH_BASE))
    remaining = take(texts.lengths, texts.owner) - texts.rank  # tokens from here to the text's end
    fits = remaining > positions(ORDER, scrambled)[:, None]
    ngrams = torch.stack(keys[1:]) * fits
    # Sorting brings together the uses of one n-gram in one text, so that they can be numbered.
    ordered, order = extend_hash(ngrams, texts.owner).view(-1).sort()
    occurrence = torch.empty_like(order).scatter_(0, order, rank_in_run(ordered))
    return extend_hash(ngrams, occurrence.view_as(ngrams)), fits


def ngram_votes(
    texts: Ragged, sentence: Tensor, voters: Ragged, voter_sentence: Tensor, weights: Tensor
) -> Tensor:
    """[len(texts), 4]: each text's clipped matches of each order, summed over voters by weight.

    `sentence` and `voter_sentence` say which input each text and each voter belongs to.
    """
    queries, query_fits = _numbered(texts, sentence)
    keys, key_fits = _numbered(voters, voter_sentence)
    key_weights = take(weights, voters.owner) * key_fits
    votes = tally(keys.view(-1), key_weights.view(-1), queries)  # [ORDER, tokens]
    return segment_sum((votes * query_fits).T, texts.owner, len(texts))
