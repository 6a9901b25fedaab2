"""Monolingual word alignment (Liu, Wang, Wu and Li, 2009): a sentence aligned with itself.

Each word j chooses another word of the sentence, its *head* a[j]. A word's *fertility* is the
number of words that choose it. As in IBM Model 3, an alignment scores the product over j of

    t(word j | word a[j]) * d(j | a[j], length) * n(fertility of j | word j)

In "drink strong tea", both "drink" and "strong" may choose "tea", and "tea" may choose "strong".
Their fertilities are then 0, 1 and 2. t says which words go together, d how far apart they stand,
and n how many words tend to choose a word. No word may choose itself.

Training is by expectation maximisation (EM). Model 1 learns only t, and Model 2 also d; both sum
over all alignments. Model 3 also learns n, and counts only the best alignment that it finds.

A pair of words is named by a key, which `pack` makes of their ids, and a `KeyIndex` finds each
key's row, or -1. A `Ragged` is a batch of sentences without padding. Shapes: B sentences of up to L
words.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ebmt_torch.errors import require_at_least
from ebmt_torch.models.collocations.self_alignment import (
    FORBIDDEN,
    MAX_FERTILITY,
    fertilities,
    fertility_scores,
    hill_climb,
)
from ebmt_torch.ops.counting import number_keys
from ebmt_torch.ops.fitting import refill
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import local_map, share_of_this_process, sum_over_processes
from ebmt_torch.ops.ragged import Ragged, buckets, length_mask, positions, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup
from ebmt_torch.progress import track

CELLS_PER_BATCH = 1 << 18  # pairs of two words of a sentence
_MAX_DISTANCE = 16  # longer distances share the weight of this one
_DISCOUNT = 0.75  # taken from each link count, and given to the unigram distribution
_LEAST_UNSEEN = 1e-3  # a count that every head gives to the unigram distribution
_FERTILITY_PRIOR = 3  # each word gets this many extra counts, spread as the average word's are


@dataclass
class CollocationConfig:
    """The schedule of EM for collocations, and the fewest links that make one.

    >>> CollocationConfig(model1_iterations=1, model2_iterations=0).schedule()
    [1, 3, 3]
    """

    model1_iterations: int = 3  # of EM with Model 1
    model2_iterations: int = 2  # then with Model 2
    model3_iterations: int = 2  # then with Model 3
    min_count: int = 2  # the fewest links that make a collocation

    def __post_init__(self) -> None:
        require_at_least(0, model1_iterations=self.model1_iterations)
        require_at_least(0, model2_iterations=self.model2_iterations)
        require_at_least(1, model3_iterations=self.model3_iterations, min_count=self.min_count)

    def schedule(self) -> list[int]:
        """The model that each iteration of EM trains."""
        summing = [1] * self.model1_iterations + [2] * self.model2_iterations
        return summing + [3] * self.model3_iterations


def other_words(mask: Tensor) -> Tensor:
    """[B, L, L], true for two different positions of a sentence that the mask [B, L] keeps."""
    position = positions(mask.shape[1], mask)
    return mask[:, :, None] & mask[:, None] & (position != position[:, None])


def _distances(words: Tensor) -> Tensor:
    """[head, word]: the index in `log_distance` of the way from one position to another."""
    position = positions(words.shape[1], words)
    return (position - position[:, None]).clamp(-_MAX_DISTANCE, _MAX_DISTANCE) + _MAX_DISTANCE


def _alignable(lengths: Tensor, width: int) -> Tensor:
    """[B, width]: true at the words that have another to choose."""
    return length_mask(lengths.masked_fill(lengths < 2, 0), width)


def _pair_keys(words: Tensor) -> Tensor:
    """[B, head, word]: the key of each two words of a sentence."""
    return pack(words[:, :, None], words[:, None])


class _Batch(NamedTuple):
    """Padded sentences."""

    words: Tensor  # [B, L]
    lengths: Tensor  # [B]
    cells: Tensor  # [B, head, word]: the row of those two in `MonolingualAligner.pairs`, or -1


class _Expected(NamedTuple):
    """The result of the E step for one batch."""

    pair_rows: Tensor  # [links]
    pair_counts: Tensor  # [links]
    distance_counts: Tensor  # like `log_distance`
    fertility_cells: Tensor  # indices into the flattened `log_fertility`, each to count once


class MonolingualAligner(Resizable):
    """Aligns each word of a sentence with another word of it, which is its collocate.

    t is interpolated with the unigram distribution, so that unseen pairs have a score:

        t(word | head) = pair(head, word) + unseen(head) * unigram(word)
    """

    def __init__(self) -> None:
        super().__init__()
        self.pairs = KeyIndex()  # (head, word)
        self.log_pair = nn.Parameter(torch.zeros(0))
        self.log_unseen = nn.Parameter(torch.zeros(0))  # by head: the unigram's share of t
        self.log_unigram = nn.Parameter(torch.zeros(0))
        self.log_distance = nn.Parameter(torch.zeros(2 * _MAX_DISTANCE + 1))
        self.log_fertility = nn.Parameter(torch.zeros(0, MAX_FERTILITY + 1))

    def forward(self, words: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Give the best alignment's log probability [B], and its heads [B, L], or -1 for none.

        A sentence of fewer than two words scores 0.
        """
        return self._best(_Batch(words, lengths, self.pairs.find(_pair_keys(words))))

    def _best(self, batch: _Batch) -> tuple[Tensor, Tensor]:
        links = self._link_scores(batch)
        log_fertility = self.log_fertility[batch.words]
        heads = hill_climb(links, log_fertility, batch.lengths)
        inside = _alignable(batch.lengths, batch.words.shape[1])
        link_scores = links.gather(1, heads[:, None])[:, 0]
        fertility = fertilities(heads, inside)[:, :, None]
        scores = link_scores + fertility_scores(log_fertility, fertility)[:, :, 0]
        return scores.masked_fill(~inside, 0).sum(1), heads.masked_fill(~inside, -1)

    def log_translation(self, head: Tensor, word: Tensor, cells: Tensor | None = None) -> Tensor:
        """Give log t(word | head), for ids that broadcast. `cells` are their rows, if known."""
        if cells is None:
            cells = self.pairs.find(pack(head, word))
        seen = lookup(self.log_pair, cells, FORBIDDEN)
        unseen = self.log_unseen[head] + self.log_unigram[word]
        return torch.logaddexp(seen, unseen)

    def _link_scores(self, batch: _Batch) -> Tensor:
        """[B, head, word]: log t + log d of each link, or FORBIDDEN."""
        words, lengths, cells = batch
        # d depends only on the sentence's length, so it is worked out once for each length.
        distinct_lengths, length_row = lengths.unique(return_inverse=True)
        is_barred = ~other_words(length_mask(distinct_lengths, words.shape[1]))
        log_d = self.log_distance[_distances(words)].masked_fill(is_barred, FORBIDDEN)
        log_d = log_d.log_softmax(2)
        scores = self.log_translation(words[:, :, None], words[:, None], cells)
        scores = scores + take(log_d, length_row)
        return scores.masked_fill(take(is_barred, length_row), FORBIDDEN)

    @torch.no_grad()
    def fit(self, sentences: Ragged, size: int, config: CollocationConfig) -> tuple[Tensor, Tensor]:
        """Train Models 1, 2 and 3. Returns the (head, word) keys of the links, and their counts."""
        frequency = torch.bincount(sentences.values, minlength=size) + 1
        refill(self.log_unigram, (frequency / frequency.sum()).log())
        refill(self.log_unseen, torch.zeros_like(self.log_unigram))
        refill(self.log_fertility, self.log_unigram.new_zeros(size, MAX_FERTILITY + 1))
        self.log_distance.zero_()

        budget = CELLS_PER_BATCH * gpu_batch_factor(sentences.values.device)
        parts = [
            sentences[rows] for rows in share_of_this_process(buckets(sentences.lengths, budget))
        ]
        texts = [part.padded() for part in parts]
        # Only the keys are set here. Their hash table is built below, once most pairs are dropped.
        cells_by_part, self.pairs.keys = number_keys(_pair_keys, texts, frequency.device)
        batches = []
        for part, words, cells in zip(parts, texts, cells_by_part, strict=True):
            batches.append(_Batch(words, part.lengths, cells))
        refill(self.log_pair, self.log_unigram.new_full((len(self.pairs),), FORBIDDEN))

        for model in track(config.schedule(), "Finding collocations"):
            counts = self._iterate(batches, model)
        is_linked = counts > 0
        self.pairs.store(self.pairs.keys[is_linked])
        refill(self.log_pair, self.log_pair[is_linked])
        return self.pairs.keys, counts[is_linked]

    def _expect(self, model: int, batch: _Batch) -> _Expected:
        """The E step: count each link by its posterior, or in Model 3 only the best ones."""
        words, lengths, cells = batch
        distances = _distances(words)
        size = len(self.log_distance)
        if model < 3:
            links = self._link_scores(batch).softmax(1)  # over each word's heads
            links *= _alignable(lengths, words.shape[1])[:, None]
            distance_counts = segment_sum(links.sum(0).flatten(), distances.flatten(), size)
            no_fertilities = lengths[:0]
            return _Expected(cells.flatten(), links.flatten(), distance_counts, no_fertilities)

        _, heads = self._best(batch)
        inside = heads >= 0
        heads = heads.clamp(min=0)
        rows = cells.gather(1, heads[:, None])[:, 0][inside]
        ones = torch.ones_like(rows, dtype=self.log_pair.dtype)
        distance_counts = torch.bincount(distances.gather(0, heads)[inside], minlength=size)
        fertility_cells = words * (MAX_FERTILITY + 1) + fertilities(heads, inside)
        return _Expected(rows, ones, distance_counts, fertility_cells[inside])

    def _iterate(self, batches: Sequence[_Batch], model: int) -> Tensor:
        """Run one step of EM for Model 1, 2 or 3. Gives the count of each pair."""
        pair_counts = torch.zeros_like(self.log_pair)
        distance_counts = torch.zeros_like(self.log_distance)
        fertility_counts = torch.zeros_like(self.log_fertility)
        for expected in local_map(partial(self._expect, model), batches, pair_counts.device):
            pair_counts.index_add_(0, expected.pair_rows, expected.pair_counts)
            distance_counts += expected.distance_counts
            ones = pair_counts.new_ones(len(expected.fertility_cells))
            fertility_counts.view(-1).index_add_(0, expected.fertility_cells, ones)
        sum_over_processes(pair_counts, distance_counts, fertility_counts)  # over all processes

        # Models 1 and 2 keep the plain EM estimate; discounting needs whole counts.
        self._estimate_pairs(pair_counts, discounts=model == 3)
        if model > 1:
            self._estimate_distances(distance_counts)
        if model == 3:
            self._estimate_fertilities(fertility_counts)
        return pair_counts

    def _estimate_pairs(self, counts: Tensor, discounts: bool) -> None:
        """The M step for t. What a head's pairs lose by the discount goes to `log_unseen`."""
        head = unpack(self.pairs.keys)[0]
        size = len(self.log_unigram)
        kept = (counts - _DISCOUNT).clamp(min=0) if discounts else counts
        total = segment_sum(counts, head, size) + _LEAST_UNSEEN
        self.log_pair.copy_((kept / total[head]).log().clamp(min=FORBIDDEN))
        unseen = segment_sum(counts - kept, head, size) + _LEAST_UNSEEN
        self.log_unseen.copy_((unseen / total).log())

    def _estimate_distances(self, counts: Tensor) -> None:
        """The M step for d. It changes the counts, and adds one to each."""
        counts += 1
        counts[[0, -1]] /= _MAX_DISTANCE / 2  # each end stands for many distances
        self.log_distance.copy_(counts.log().log_softmax(0))

    def _estimate_fertilities(self, counts: Tensor) -> None:
        """The M step for n. Each word's counts are smoothed towards those of the average word."""
        average = (counts.sum(0) + 1) / (counts.sum() + counts.shape[1])
        self.log_fertility.copy_((counts + _FERTILITY_PRIOR * average).log().log_softmax(1))
