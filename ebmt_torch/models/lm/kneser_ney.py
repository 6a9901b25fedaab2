"""Estimating an interpolated modified Kneser-Ney model (Chen and Goodman, 1998).

For a word w after a context h, where h' is h without its first word:

    p(w | h)   = (c(h w) - D(c(h w))) / c(h .) + backoff(h) * p(w | h')
    backoff(h) = (the sum over w of D(c(h w))) / c(h .)

c(h .) sums c(h w) over w, and D is a discount. For the longest n-grams, and those that begin with
<s>, c is how often they occur. For all others it is the *continuation count*: how many different
words come before them. The recursion ends at the uniform distribution.

The n-grams of one length are a *level*. An n-gram is named by the row of its context in the level
below, and its last word.

Take a bigram model of the sentences "a b", "c b" and "c b". The word "b" occurs three times, but
after only two different words, so its count in the level of single words is 2. The bigram "c b" has
the count 2, and the key pack(the row of "c", "b"), which holds both numbers in one int64. Its
*suffix* is the row of "b".

To bound the memory, a level is counted in *shards*, each for a range of contexts. `take(a, i)` is
`a[i]`, and `segment_sum(values, group, count)` adds up the values of each group.
Several processes may train together: each then counts some shards, and they pool their results.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.ops.budget import room_for
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import (
    gather_from_processes,
    process_count,
    share_of_this_process,
    sum_over_processes,
)
from ebmt_torch.ops.ragged import Ragged, count_values, positions, runs, take, where_true
from ebmt_torch.ops.segments import run_starts, segment_sum
from ebmt_torch.ops.spool import large_zeros, spooled
from ebmt_torch.ops.tables import find_sorted
from ebmt_torch.progress import track
from ebmt_torch.text.vocabulary import BOS, EOS

_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)  # for counts of 1, 2 and more; KenLM's own
_WORDS_PER_SCAN = 1 << 19  # of the corpus, that are compared at once
_BYTES_PER_WORD = 128  # that counting takes while it sorts
_PRUNED = -1  # in place of a row: that n-gram was dropped
_NONE = -2  # in place of a row: the sentence is not yet so long


@dataclass(frozen=True)
class NgramTrie:
    """One row an n-gram, shortest first. Row 0 is the empty one, and row w + 1 is the word w."""

    keys: Tensor  # pack(row without the last word, last word)
    suffix: Tensor  # the row without the first word
    depth: Tensor  # the n-gram's length
    log_prob: Tensor  # of its last word, given the others
    log_backoff: Tensor  # may stop before the longest n-grams, which are no contexts


@dataclass
class _NgramLevel:
    """The n-grams of one length. Rows are numbered within a level."""

    keys: Tensor  # sorted: pack(row without the last word, last word)
    suffix: Tensor  # the row without the first word, in the level below
    seen: Tensor  # how often each occurs
    opens: Tensor  # whether it begins with <s>, and so has no words before it to count
    pruned: Tensor  # by row of the level below: how many of its continuations were dropped
    all_pruned: int = 0  # also those that continue an n-gram which was itself dropped


def _discounts(counts: Tensor, pruned_ones: int) -> Tensor:
    """Give what to take from each count. Tiny or duplicated corpora get fixed values.

    With n[k] the number of n-grams whose count is k, and for k of 1, 2, and 3 or more:

        D(k) = k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k]

    `pruned_ones` is the number of n-grams of count 1 that are missing from `counts`.
    """
    n = torch.bincount(counts.clamp(max=5), minlength=6)[1:5].double()  # n[1] to n[4]
    n[0] += pruned_ones
    ones = n[0]
    twos = n[1]
    k = positions(3, counts) + 1
    discounts = k - (k + 1) * ones / (ones + 2 * twos) * n[1:] / n[:3]
    is_valid = (discounts > 0) & (discounts < k)
    if not is_valid.all():
        discounts = discounts.new_tensor(_FALLBACK_DISCOUNTS)
    return take(discounts, (counts - 1).clamp(0, 2)) * (counts > 0)


class _Counter:
    """Counts one level after another, each in shards of the n-grams' contexts.

    `words` is the whole corpus, with <s> and </s> around each sentence. `ending` has, for each of
    those tokens, the row of the current level's n-gram that ends there. So each n-gram of the next
    level is some `ending[t - 1]` followed by `words[t]`. Both may lie in mapped files.
    """

    def __init__(self, sentences: Ragged) -> None:
        device = sentences.values.device
        wrapped = (chunk.wrap(BOS, EOS) for chunk in sentences.chunks())
        self.words = spooled(wrapped, device).values
        self.ending = large_zeros(self.words.shape, torch.int32, device)
        self.ending.copy_(self.words)  # in the first level, a word's row is its id
        starts = range(0, len(self.words) + 1, _WORDS_PER_SCAN)
        self.blocks = [slice(start, start + _WORDS_PER_SCAN) for start in starts]

    def _tokens_after(self, low: int, high: int) -> Tensor:
        """The tokens that follow an n-gram of the rows low:high, in the same sentence."""
        contexts = self.ending[:-1]
        words = self.words[1:]
        tokens = []
        for block in self.blocks:
            context = contexts[block]
            follows = (context >= low) & (context < high) & (words[block] != BOS)
            tokens.append(where_true(follows) + block.start + 1)
        return torch.cat(tokens)

    def _count_shard(self, low: int, high: int) -> tuple[Tensor, Tensor, Tensor]:
        """The key, suffix and count of each distinct n-gram whose context is in rows low:high."""
        tokens = self._tokens_after(low, high)
        keys, order = pack(take(self.ending, tokens - 1).long(), take(self.words, tokens)).sort()
        starts = where_true(run_starts(keys))  # of each run of equal keys
        seen = starts.diff(append=starts.new_tensor([len(tokens)]))
        keys = take(keys, starts)
        # The shorter n-gram that ends at the same token is the suffix.
        suffix = take(self.ending, take(tokens, take(order, starts))).long()
        return keys, suffix, seen

    def count(self, below: _NgramLevel, prunes: bool) -> tuple[_NgramLevel, Tensor]:
        """Give the next level, and the continuation count of each row of the level below.

        If it `prunes`, n-grams that are seen once are counted, but left out of the level.
        """
        size = len(below.keys)
        continuations = below.keys.new_zeros(size)
        pruned = below.keys.new_zeros(size)  # by context: how many n-grams were left out
        most_dropped = 1 if prunes else 0
        # Ranges of contexts, each with about `shard_size` occurrences in the corpus.
        shard_size = min(room_for(_BYTES_PER_WORD), len(self.words) // process_count() + 1)
        shards = runs(below.seen, shard_size)
        kept = [below.keys.new_zeros(0, 3)]  # the key, suffix and count of each n-gram that stays
        for low, high in share_of_this_process(shards):
            keys, suffix, seen = self._count_shard(low, high)
            # Each distinct n-gram is one more word that comes before its suffix.
            continuations += torch.bincount(suffix[suffix >= 0], minlength=size)
            stays = seen > most_dropped
            pruned += torch.bincount(unpack(keys[~stays])[0], minlength=size)
            kept.append(torch.stack([keys[stays], suffix[stays], seen[stays]], 1))

        # Join the shards of all processes, and sort them by key.
        sum_over_processes(continuations, pruned)  # each of the two, in place
        table = torch.cat(gather_from_processes(torch.cat(kept)))
        keys, suffix, seen = take(table, table[:, 0].argsort()).T.contiguous()

        # A context that was pruned occurs only once. So each n-gram that extends one is distinct,
        # and adds 1 to the continuation count of its suffix.
        after_pruned = self._tokens_after(_PRUNED, _PRUNED + 1)  # a range of just that one mark
        suffix_of_rare = take(self.ending, after_pruned)
        continuations += torch.bincount(suffix_of_rare[suffix_of_rare >= 0], minlength=size)
        all_pruned = int(pruned.sum()) + len(suffix_of_rare)
        opens = take(below.opens, unpack(keys)[0])
        return _NgramLevel(keys, suffix, seen, opens, pruned, all_pruned), continuations

    def advance(self, level: _NgramLevel) -> None:
        """Make `ending` hold the rows of this level, which is one longer than the current one."""
        # Each block needs the old rows before it, so the last goes first.
        for block in reversed(self.blocks):
            context = self.ending[:-1][block].long()
            words = self.words[1:][block]
            rows = find_sorted(level.keys, pack(context, words))  # a missing one is _PRUNED
            is_too_early = (context == _NONE) | (words == BOS)
            self.ending[1:][block] = rows.masked_fill(is_too_early, _NONE)
        self.ending[:1] = _NONE


def _interpolated(level: _NgramLevel, counts: Tensor, lower_probs: Tensor) -> tuple[Tensor, Tensor]:
    """Give the level's probabilities, and the back-off weights of the level below.

        p(w | h) = (c(h w) - D) / c(h .) + backoff(h) * p(w | h')

    `counts` are the c(h w), and `lower_probs` the probabilities of the level below. A dropped
    n-gram has the count 1, and leaves all of it to the shorter ones.
    """
    context = unpack(level.keys)[0]
    discount = _discounts(counts, level.all_pruned)
    total = segment_sum(counts, context, len(lower_probs)) + level.pruned
    discounted = segment_sum(discount, context, len(lower_probs)) + level.pruned
    backoff = (discounted / total).masked_fill(total == 0, 1)
    from_below = take(backoff, context) * take(lower_probs, level.suffix)
    probs = (counts - discount) / take(total, context).clamp(min=1) + from_below
    return probs, backoff


def estimate(sentences: Ragged, order: int, vocabulary_size: int, prune_from: int = 0) -> NgramTrie:
    """Estimate a model of n-grams of up to `order` words.

    N-grams of `prune_from` words or more are dropped if they are seen once; 0 keeps all.
    """
    counter = _Counter(sentences)
    words = positions(vocabulary_size, counter.words)
    level = _NgramLevel(
        keys=words,
        suffix=torch.zeros_like(words),
        seen=count_values(counter.words, vocabulary_size),
        opens=words == BOS,
        pruned=words.new_zeros(1),
    )

    # The trie's columns, level by level. They start with the empty n-gram, which gives every word
    # but <s> the same probability.
    probs = words.new_full((1,), 1 / (vocabulary_size - 1), dtype=torch.double)
    keys = [words.new_full((1,), -1)]
    suffixes = [words[:1].int()]
    log_probs = [torch.zeros_like(probs).float()]
    log_backoffs = []
    first_row_below = 0  # where the level below starts in the trie

    for length in track(range(1, order + 1), "Counting n-grams"):
        # A level's continuation counts come from counting the one above it.
        above = level
        counts = level.seen.clone()
        if length < order:
            prunes = 0 < prune_from <= length + 1
            above, continuations = counter.count(level, prunes)
            counts = torch.where(level.opens, counts, continuations)
        if length + 1 < order:
            counter.advance(above)
        if length == 1:
            counts[BOS] = 0  # it is never predicted
        probs, backoff = _interpolated(level, counts, probs)

        keys.append(level.keys + (first_row_below << 32))  # the context is a key's high half
        suffixes.append((level.suffix + first_row_below).int())
        log_probs.append(probs.log().float())
        log_backoffs.append(backoff.log().float())
        first_row_below += len(backoff)
        level = above

    log_prob = torch.cat(log_probs)
    log_backoff = torch.cat(log_backoffs)
    log_prob[BOS + 1] = 0  # <s> is given
    log_backoff[0] = 0  # a word's probability includes the uniform share already
    depth = torch.cat(
        [torch.full_like(rows, length, dtype=torch.uint8) for length, rows in enumerate(suffixes)]
    )
    return NgramTrie(torch.cat(keys), torch.cat(suffixes), depth, log_prob, log_backoff)
