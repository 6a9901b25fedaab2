"""Monolingual word alignment (Liu, Wang, Wu and Li, 2009): a sentence aligned with itself.

An alignment a scores the product of n(fertility_i | w_i), t(w_j | w_aj) and d(j | a_j, length).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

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
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import add_up, local_map, own_share
from ebmt_torch.ops.ragged import Ragged, buckets, length_mask, positions, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup
from ebmt_torch.progress import track

CELLS_PER_BATCH = 1 << 18  # pairs of two words of a sentence
_MAX_DISTANCE = 16  # longer distances share the weight of this one
_DISCOUNT = 0.75  # taken from each link count, and given to the unigram distribution


@dataclass
class CollocationConfig:
    """The schedule of EM for collocations, and the fewest links that make one."""

    model1_iterations: int = 3  # of EM with Model 1
    model2_iterations: int = 2  # then with Model 2
    model3_iterations: int = 2  # then with Model 3
    min_count: int = 2  # the fewest links that make a collocation

    def __post_init__(self) -> None:
        require_at_least(0, model1_iterations=self.model1_iterations)
        require_at_least(0, model2_iterations=self.model2_iterations)
        require_at_least(1, model3_iterations=self.model3_iterations, min_count=self.min_count)


def other_words(mask: Tensor) -> Tensor:
    """[B, L, L], true for two different positions of a sentence that the mask [B, L] keeps."""
    place = positions(mask.shape[1], mask)
    return mask[:, :, None] & mask[:, None] & (place != place[:, None])


def _distances(words: Tensor) -> Tensor:
    place = positions(words.shape[1], words)
    return (place - place[:, None]).clamp(-_MAX_DISTANCE, _MAX_DISTANCE) + _MAX_DISTANCE


def _pair_keys(words: Tensor) -> Tensor:
    return pack(words[:, :, None], words[:, None])


_Batch = tuple[Tensor, Tensor, Tensor]  # words [B, L], lengths, and the rows of pairs [B, L, L]


class MonolingualAligner(Resizable):
    """Aligns each word of a sentence with another word of it, which is its collocate.

    t is interpolated with the unigram distribution, so that unseen pairs have a score.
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
        """log p_MWA3 [B] and the best alignment [B, L]. Fewer than two words score 0."""
        return self._best(words, lengths, self._cells(words))

    def _cells(self, words: Tensor) -> Tensor:
        """[B, L, L]: the row of each pair of words, or -1."""
        return self.pairs.find(_pair_keys(words))

    def _best(self, words: Tensor, lengths: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        links = self._link_scores(words, lengths, cells)
        fertility = self.log_fertility[words]
        heads = hill_climb(links, fertility, lengths)
        inside = length_mask(lengths.masked_fill(lengths < 2, 0), words.shape[1])
        scores = links.gather(1, heads[:, None])[:, 0]
        scores = (
            scores + fertility_scores(fertility, fertilities(heads, inside)[:, :, None])[:, :, 0]
        )
        return scores.masked_fill(~inside, 0).sum(1), heads.masked_fill(~inside, -1)

    def log_translation(self, head: Tensor, word: Tensor, cells: Tensor | None = None) -> Tensor:
        cells = self.pairs.find(pack(head, word)) if cells is None else cells
        seen = lookup(self.log_pair, cells, FORBIDDEN)
        return torch.logaddexp(seen, self.log_unseen[head] + self.log_unigram[word])

    def _link_scores(self, words: Tensor, lengths: Tensor, cells: Tensor) -> Tensor:
        width = words.shape[1]
        # Where a word may stand depends only on the sentence's length.
        kinds, kind = lengths.unique(return_inverse=True)
        barred = ~other_words(length_mask(kinds, width))
        placing = self.log_distance[_distances(words)].masked_fill(barred, FORBIDDEN).log_softmax(2)
        scores = self.log_translation(words[:, :, None], words[:, None], cells) + take(
            placing, kind
        )
        return scores.masked_fill(take(barred, kind), FORBIDDEN)

    @torch.no_grad()
    def fit(self, sentences: Ragged, size: int, config: CollocationConfig) -> tuple[Tensor, Tensor]:
        """Train Models 1, 2 and 3. Returns the (head, word) keys of the links, and their counts."""
        frequency = torch.bincount(sentences.values, minlength=size) + 1
        refill(self.log_unigram, (frequency / frequency.sum()).log())
        refill(self.log_unseen, torch.zeros_like(self.log_unigram))
        refill(self.log_fertility, self.log_unigram.new_zeros(size, MAX_FERTILITY + 1))
        self.log_distance.zero_()
        budget = CELLS_PER_BATCH * growth(sentences.values.device)
        parts = [sentences[rows] for rows in own_share(buckets(sentences.lengths, budget))]
        texts = [part.padded() for part in parts]
        # The pairs are not hashed until most of them are dropped.
        cells, self.pairs.keys = number_keys(_pair_keys, texts, frequency.device)
        batches = list(zip(texts, (part.lengths for part in parts), cells, strict=True))
        refill(self.log_pair, self.log_unigram.new_full((len(self.pairs),), FORBIDDEN))

        schedule = [1] * config.model1_iterations + [2] * config.model2_iterations
        for model in track(schedule + [3] * config.model3_iterations, "Finding collocations"):
            counts = self._iterate(batches, model)
        linked = counts > 0
        self.pairs.store(self.pairs.keys[linked])
        refill(self.log_pair, self.log_pair[linked])
        return self.pairs.keys, counts[linked]

    def _expect(self, model: int, batch: _Batch) -> tuple[Tensor, ...]:
        """The pair and count of each link, the counts by distance, and the fertility cells seen."""
        words, lengths, cells = batch
        distances = _distances(words)
        size = len(self.log_distance)
        if model < 3:
            links = self._link_scores(words, lengths, cells).softmax(1)
            links *= length_mask(lengths.masked_fill(lengths < 2, 0), words.shape[1])[:, None]
            by_distance = segment_sum(links.sum(0).flatten(), distances.flatten(), size)
            return cells.flatten(), links.flatten(), by_distance, lengths[:0]
        heads = self._best(words, lengths, cells)[1]
        inside = heads >= 0
        heads = heads.clamp(min=0)
        rows = cells.gather(1, heads[:, None])[:, 0][inside]
        by_distance = torch.bincount(distances.gather(0, heads)[inside], minlength=size)
        seen = (words * (MAX_FERTILITY + 1) + fertilities(heads, inside))[inside]
        return rows, torch.ones_like(rows, dtype=self.log_pair.dtype), by_distance, seen

    def _iterate(self, batches: Sequence[_Batch], model: int) -> Tensor:
        counts = torch.zeros_like(self.log_pair)
        distances = torch.zeros_like(self.log_distance)
        fertility = torch.zeros_like(self.log_fertility)
        for rows, links, by_distance, fertilities_seen in local_map(
            partial(self._expect, model), batches, counts.device
        ):
            counts.index_add_(0, rows, links)
            distances += by_distance
            fertility.view(-1).index_add_(
                0, fertilities_seen, counts.new_ones(len(fertilities_seen))
            )
        add_up(counts, distances, fertility)
        distances += 1

        # Models 1 and 2 keep the plain EM estimate; discounting needs whole counts.
        head = unpack(self.pairs.keys)[0]
        size = len(self.log_unigram)
        kept = (counts - _DISCOUNT).clamp(min=0) if model == 3 else counts
        total = segment_sum(counts, head, size) + 1e-3
        self.log_pair.copy_((kept / total[head]).log().clamp(min=FORBIDDEN))
        self.log_unseen.copy_(((segment_sum(counts - kept, head, size) + 1e-3) / total).log())
        if model > 1:
            distances[[0, -1]] /= _MAX_DISTANCE / 2  # each end stands for many distances
            self.log_distance.copy_(distances.log().log_softmax(0))
        if model == 3:
            usual = (fertility.sum(0) + 1) / (fertility.sum() + fertility.shape[1])
            self.log_fertility.copy_((fertility + 3 * usual).log().log_softmax(1))
        return counts
