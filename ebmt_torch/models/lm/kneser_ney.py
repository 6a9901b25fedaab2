"""Estimating an interpolated modified Kneser-Ney model (Chen and Goodman, 1998)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.ops.budget import room_for
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import add_up, gathered, own_share, rank_count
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
    depth: Tensor
    log_prob: Tensor
    log_backoff: Tensor  # may stop before the longest n-grams, which are no contexts


@dataclass
class _NgramLevel:
    """The n-grams of one length. Rows are numbered within a level."""

    keys: Tensor  # sorted: pack(row without the last word, last word)
    suffix: Tensor
    seen: Tensor  # how often each occurs
    opens: Tensor  # whether it begins with <s>, and so has no words before it to count
    pruned: Tensor  # by row of the level below: how many of its continuations were dropped
    all_pruned: int = 0  # also those that continue an n-gram which was itself dropped


def _discounts(counts: Tensor, further_ones: int) -> Tensor:
    """What to take from each count. Tiny or duplicated corpora get fixed values."""
    n = torch.bincount(counts.clamp(max=5), minlength=6)[1:5].double()
    n[0] += further_ones
    times = positions(3, counts) + 1
    discounts = times - (times + 1) * n[0] / (n[0] + 2 * n[1]) * n[1:] / n[:3]
    if not ((discounts > 0) & (discounts < times)).all():
        discounts = discounts.new_tensor(_FALLBACK_DISCOUNTS)
    return take(discounts, (counts - 1).clamp(0, 2)) * (counts > 0)


class _Counter:
    """Counts one level after another, each in shards of the n-grams' contexts."""

    def __init__(self, sentences: Ragged) -> None:
        device = sentences.values.device
        self.words = spooled((x.wrap(BOS, EOS) for x in sentences.chunks()), device).values
        self.ending = large_zeros(self.words.shape, torch.int32, device)  # the row at each word
        self.ending.copy_(self.words)
        self.blocks = [
            slice(x, x + _WORDS_PER_SCAN) for x in range(0, len(self.words) + 1, _WORDS_PER_SCAN)
        ]

    def _after(self, low: int, high: int) -> Tensor:
        """The positions of the words that follow the rows low:high."""
        before = self.ending[:-1]
        words = self.words[1:]
        fits = ((before[x] >= low) & (before[x] < high) & (words[x] != BOS) for x in self.blocks)
        return torch.cat(
            [where_true(x) + block.start + 1 for x, block in zip(fits, self.blocks, strict=True)]
        )

    def count(self, below: _NgramLevel, prunes: bool) -> tuple[_NgramLevel, Tensor]:
        """The next level, and for each row below, how many different words come before it."""
        size = len(below.keys)
        leads, pruned = below.keys.new_zeros(2, size)
        share = min(room_for(_BYTES_PER_WORD), len(self.words) // rank_count() + 1)
        kept = [below.keys.new_zeros(0, 3)]
        for low, high in own_share(runs(below.seen, share)):
            at = self._after(low, high)
            keys, order = pack(take(self.ending, at - 1).long(), take(self.words, at)).sort()
            first = where_true(run_starts(keys))
            seen = first.diff(append=first.new_tensor([len(at)]))
            keys = take(keys, first)
            suffix = take(self.ending, take(at, take(order, first))).long()
            leads += torch.bincount(suffix[suffix >= 0], minlength=size)
            stays = seen > prunes
            pruned += torch.bincount(unpack(keys[~stays])[0], minlength=size)
            kept.append(torch.stack([keys[stays], suffix[stays], seen[stays]], 1))
        add_up(leads, pruned)
        table = torch.cat(gathered(torch.cat(kept)))
        keys, suffix, seen = take(table, table[:, 0].argsort()).T.contiguous()
        # An n-gram whose context was seen once is seen once, so is new at each of its places.
        suffix_of_rare = take(self.ending, self._after(_PRUNED, _PRUNED + 1))
        leads += torch.bincount(suffix_of_rare[suffix_of_rare >= 0], minlength=size)
        opens = take(below.opens, unpack(keys)[0])
        all_pruned = int(pruned.sum()) + len(suffix_of_rare)
        return _NgramLevel(keys, suffix, seen, opens, pruned, all_pruned), leads

    def advance(self, level: _NgramLevel) -> None:
        """Make `ending` hold the rows of this level. Each block needs the old rows before it."""
        for block in self.blocks[::-1]:
            before = self.ending[:-1][block].long()
            words = self.words[1:][block]
            rows = find_sorted(level.keys, pack(before, words))
            self.ending[1:][block] = rows.masked_fill((before == _NONE) | (words == BOS), _NONE)
        self.ending[:1] = _NONE


def _interpolated(level: _NgramLevel, counts: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
    """The level's probabilities, and the back-off weights of the level below, which has `lower`.

    A dropped n-gram has the count 1, and leaves all of it to the shorter ones.
    """
    context = unpack(level.keys)[0]
    discount = _discounts(counts, level.all_pruned)
    total = segment_sum(counts, context, len(lower)) + level.pruned
    spare = segment_sum(discount, context, len(lower)) + level.pruned
    backoff = (spare / total).masked_fill(total == 0, 1)
    shared = take(backoff, context) * take(lower, level.suffix)
    return (counts - discount) / take(total, context).clamp(min=1) + shared, backoff


def estimate(sentences: Ragged, order: int, vocabulary_size: int, prune_from: int = 0) -> NgramTrie:
    """N-grams of `prune_from` words or more are dropped if they are seen once; 0 keeps all."""
    counter = _Counter(sentences)
    words = positions(vocabulary_size, counter.words)
    seen = count_values(counter.words, vocabulary_size)
    level = _NgramLevel(words, torch.zeros_like(words), seen, words == BOS, words.new_zeros(1))
    lower = words.new_full((1,), 1 / (vocabulary_size - 1), dtype=torch.double)
    keys = [words.new_full((1,), -1)]
    suffixes = [words[:1].int()]
    log_probs = [torch.zeros_like(lower).float()]
    log_backoffs = []
    first_below = 0
    for length in track(range(1, order + 1), "Counting n-grams"):
        above = level
        counts = level.seen.clone()
        if length < order:
            above, leads = counter.count(level, 0 < prune_from <= length + 1)
            counts = torch.where(level.opens, counts, leads)
        if length + 1 < order:
            counter.advance(above)
        if length == 1:
            counts[BOS] = 0
        lower, backoff = _interpolated(level, counts, lower)
        keys.append(level.keys + (first_below << 32))
        suffixes.append((level.suffix + first_below).int())
        log_probs.append(lower.log().float())
        log_backoffs.append(backoff.log().float())
        level = above
        first_below = first_below + len(backoff)
    log_prob = torch.cat(log_probs)
    log_backoff = torch.cat(log_backoffs)
    log_prob[BOS + 1] = log_backoff[0] = 0
    depth = torch.cat([torch.full_like(x, n, dtype=torch.uint8) for n, x in enumerate(suffixes)])
    return NgramTrie(torch.cat(keys), torch.cat(suffixes), depth, log_prob, log_backoff)
