"""Choosing a set of examples that together cover an input (after Agrawal et al., 2023).

From a pool of likely examples, each round takes the one that shows the most that is still new:

- N-grams of the input, each worth the mean rarity of its words.
- If the examples have translations, bigrams that the input's translation is likely to have. A
  bigram is likely if most of the pool's examples with some n-gram of the input also have it.

For the input "open the red door", say that the pool has "open the box", "open the gate" and "a red
door". Once "open the box" is taken, "open", "the" and "open the" keep only a fifth of their worth.
So the next round prefers "a red door", which shows something new, to "open the gate".

An *example* is a stored sentence, perhaps with its translation. The pool is a `Neighbours`: a list
of pairs, each of an input (`sentence`) and an `example`. Sentences are a `Ragged`: their word ids
end to end in `values`, where `owner` gives each one's sentence and `rank` its position there. A
*token* is an index into `values`, and an n-gram's *key* is a hash of its words and of its input.

The constants were chosen on the dev sets of two corpora.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ebmt_torch.ops.hashing import extend_hash, scramble
from ebmt_torch.ops.ragged import Ragged, offsets_of, positions, take, where_true
from ebmt_torch.ops.segments import first_occurrences, rank_in_run, run_starts, segment_sum
from ebmt_torch.ops.tables import KeyIndex, lookup
from ebmt_torch.retrieval.neighbours import Neighbours

_LONGEST_NGRAM = 3  # words
_SHOWN_AGAIN = 0.2  # the share of its worth that an n-gram of the input keeps once it is shown
_BIGRAM_WORTH = 2.0  # a bigram of probability 1 is worth this, over the input's length
_DOUBT = 2  # smooths a bigram's probability, as if this many more examples lacked it
_LENGTH_PENALTY = 0.1  # the power of its length that an example's gain is divided by
_UNIT = 2.0**-24  # worths are multiples of this, so that no order of adding changes their sums
_COUNTS_PER_STEP = 1 << 22  # of pairs of a bigram and an n-gram, that are held at once


@dataclass(frozen=True)
class _Items:
    """Things that are worth showing. Each entry says that an example of the pool has an item."""

    example: Tensor  # [entries]: its place in the pool
    item: Tensor  # [entries]
    worth: Tensor  # [items]
    kept_share: float  # of an item's worth, once it has been shown


def _ngrams(rows: Ragged, inputs: Tensor, longest: int) -> list[tuple[Tensor, Tensor]]:
    """For each length from 1: the last token of every n-gram, and the n-gram's key.

    `inputs` [rows] is the input that each row belongs to. Two inputs never share a key.
    """
    token = positions(len(rows.values), rows.values)
    key = extend_hash(take(scramble(inputs), rows.owner), rows.values)
    has_next = rows.rank + 1 < take(rows.lengths, rows.owner)
    by_length = [(token, key)]
    for _ in range(longest - 1):
        going_on = where_true(take(has_next, token))
        token = take(token, going_on) + 1
        key = extend_hash(take(key, going_on), take(rows.values, token))
        by_length.append((token, key))
    return by_length


def _distinct_ngrams(inputs: Ragged, rarity: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The input, key and rarity of each distinct n-gram, by input."""
    word_rarity = lookup(rarity, inputs.values, 0)
    owners = []
    keys = []
    rarities = []
    ngrams = _ngrams(inputs, positions(len(inputs), rarity), _LONGEST_NGRAM)
    for length, (last, key) in enumerate(ngrams, 1):
        owners.append(take(inputs.owner, last))
        keys.append(key)
        words = last[:, None] - positions(length, last)  # [n-grams, length]
        rarities.append(word_rarity[words].mean(1))
    owner = torch.cat(owners)
    key = torch.cat(keys)
    first = first_occurrences(key)
    first = take(first, take(owner, first).argsort(stable=True))
    return take(owner, first), take(key, first), take(torch.cat(rarities), first)


def _input_ngrams(
    inputs: Ragged, pool: Neighbours, sources: Ragged, rarity: Tensor
) -> tuple[_Items, Tensor]:
    """The inputs' n-grams as items, and a table [pool, G] of the n-grams that each example has.

    A column of that table is the number of an n-gram among those of the example's own input.
    """
    owner, keys, worth = _distinct_ngrams(inputs, rarity)
    column = rank_in_run(owner)
    with keys.device:
        index = KeyIndex()
    index.store(keys)
    has_ngram = keys.new_zeros(len(pool), int(column.max()) + 1, dtype=torch.bool)
    for last, key in _ngrams(sources, pool.sentence, _LONGEST_NGRAM):
        ngram = index.find(key)
        shared = where_true(ngram >= 0)
        example = take(sources.owner, take(last, shared))
        shared_column = take(column, take(ngram, shared))
        has_ngram[example, shared_column] = True

    example, shared_column = has_ngram.nonzero().unbind(1)
    # An item's number is that of its input's first n-gram, plus its column.
    item = torch.searchsorted(owner, take(pool.sentence, example)) + shared_column
    # The n-grams of an input that the pool can show are worth 1 together.
    can_be_shown = torch.bincount(item, minlength=len(worth)) > 0
    worth = _rounded(worth) * can_be_shown
    totals = segment_sum(worth, owner, len(inputs)).clamp(min=_UNIT)
    return _Items(example, item, worth / take(totals, owner), _SHOWN_AGAIN), has_ngram


def _likely_bigrams(inputs: Ragged, pool: Neighbours, targets: Ragged, has_ngram: Tensor) -> _Items:
    """The bigrams of the pool's translations as items, each worth more the likelier it is.

    p(bigram) is the highest, over the input's n-grams, of (both - 1) / (having + _DOUBT).
    `having` counts the pool's examples with the n-gram, and `both` those with the bigram too.
    """
    last, key = _ngrams(targets, pool.sentence, 2)[1]  # only the bigrams
    key, order = key.sort(stable=True)
    example = take(targets.owner, take(last, order))
    is_distinct = run_starts(key) | run_starts(example)  # an example counts once for a bigram
    _, example_counts = key[is_distinct].unique_consecutive(return_counts=True)  # by bigram
    # A bigram that only one example has is never likely.
    is_shared = example_counts > 1
    example = example[is_distinct][is_shared.repeat_interleave(example_counts)]
    bigrams = Ragged(example, offsets_of(example_counts[is_shared]))  # the examples that have each
    first_example = take(example, bigrams.offsets[:-1])
    owner = take(pool.sentence, first_example)  # the input of each bigram

    likelihood = torch.zeros_like(owner, dtype=torch.float)
    columns_per_step = _COUNTS_PER_STEP // (len(bigrams) + 1) + 1
    for columns in has_ngram.split(columns_per_step, dim=1):
        table = columns.float().contiguous()
        having = segment_sum(table, pool.sentence, len(inputs))  # [B, n-grams]
        # For each bigram, the sum of the table's rows for the examples that have it.
        both = embedding_bag(example, table, bigrams.offsets[:-1], mode="sum")
        shares = both.sub_(1).div_(take(having + _DOUBT, owner))  # [bigrams, n-grams]
        likelihood = torch.maximum(likelihood, shares.amax(1))
    worth = _BIGRAM_WORTH * likelihood.double().square() / take(inputs.lengths, owner)
    return _Items(example, bigrams.owner, worth, kept_share=0.0)


def _rounded(worth: Tensor) -> Tensor:
    return (worth / _UNIT).ceil() * _UNIT


def cover(
    inputs: Ragged,
    pool: Neighbours,
    sources: Ragged,
    targets: Ragged | None,
    rarity: Tensor,
    count: int,
) -> Neighbours:
    """Up to `count` of each input's pool, in the order of their choice, with what each gained.

    `sources` and `targets` have a row for each pair of the pool, and `rarity` has each word's
    inverse document frequency.
    """
    if not len(pool):
        return pool
    ngrams, has_ngram = _input_ngrams(inputs, pool, sources, rarity)
    kinds = [ngrams]
    if targets is not None:
        kinds.append(_likely_bigrams(inputs, pool, targets, has_ngram))
    worths = [_rounded(kind.worth) for kind in kinds]
    discount = sources.lengths.double() ** -_LENGTH_PENALTY
    by_input = Ragged.from_owners(pool.example, pool.sentence, len(inputs))
    is_taken = torch.zeros_like(pool.example, dtype=torch.bool)

    chosen = []
    chosen_gains = []
    for taken in range(min(count, by_input.longest)):  # each round, every input takes one example
        gains = torch.zeros_like(discount)
        for kind, worth in zip(kinds, worths, strict=True):
            gains.index_add_(0, kind.example, take(worth, kind.item))
        gains = (gains * discount).masked_fill(is_taken, -1)
        best_rank = by_input.with_values(gains).padded(-1).argmax(1)
        best = by_input.offsets[:-1] + best_rank  # places in the pool
        best = best[by_input.lengths > taken]  # an input may have run out of examples
        chosen.append(best)
        chosen_gains.append(take(gains, best))

        # What the chosen examples show is worth less from now on.
        is_best = torch.zeros_like(is_taken).index_fill_(0, best, True)
        is_taken |= is_best
        for kind, worth in zip(kinds, worths, strict=True):
            shown = kind.item[take(is_best, kind.example)]
            worth[shown] = _rounded(kind.kept_share * take(worth, shown))

    pairs = pool[torch.cat(chosen)].scored(torch.cat(chosen_gains))
    return pairs[pairs.sentence.argsort(stable=True)]
