"""Ranking stored sentences by the rare words that they share with an input."""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, positions, take, where_true
from ebmt_torch.ops.segments import top_per_segment
from ebmt_torch.ops.tables import lookup
from ebmt_torch.retrieval.index import Neighbours

_SATURATION = 1.5  # k1: how soon a word's repeats stop counting
_LENGTH_SHARE = 0.75  # b: how much a long sentence is marked down
# Weights are multiples of this. Their sums are then exact, so no order of adding changes a rank.
_UNIT = 2.0**-16
_DENSE_SHARE = 32  # a word in more than one of this many sentences gets a whole row of weights
_LARGEST_BLOCK = 64  # sentences whose best score is looked at in place of all of theirs
_SCORES_PER_BATCH = 1 << 21


class Bm25:
    """Okapi BM25 (Robertson and Zaragoza, 2009), in Lucene's form.

    score(input, sentence) = the sum over the input's words of rarity * f / (f + k1 * stretch)
    rarity                 = log(1 + (sentences - having + 0.5) / (having + 0.5))
    stretch                = 1 - b + b * length / the mean length

    Here f is how often the sentence has the word, and `having` is how many sentences have it.
    """

    def __init__(self, sentences: Ragged) -> None:
        keys, repeats = pack(sentences.values, sentences.owner).unique(return_counts=True)
        word, sentence = unpack(keys)  # by word, and then by sentence
        self.having = having = torch.bincount(word)  # by word
        count = int((sentences.lengths > 0).sum())
        self.rarity = ((count - having.double() + 0.5) / (having + 0.5)).log1p()  # by word

        relative_length = sentences.lengths.double() * count / len(sentences.values)
        stretch = 1 - _LENGTH_SHARE + _LENGTH_SHARE * take(relative_length, sentence)
        weight = take(self.rarity, word) * repeats / (repeats + _SATURATION * stretch)
        weight = ((weight / _UNIT).round().clamp(min=1) * _UNIT).float()

        # Adding a whole row is much faster than adding a long list of scattered weights.
        is_common = having * _DENSE_SHARE > count
        self._width = len(sentences) + -len(sentences) % _LARGEST_BLOCK
        self._dense_row = (is_common.cumsum(0) - 1).masked_fill(~is_common, -1)  # by word
        self._dense = weight.new_zeros(int(is_common.sum()) + 1, self._width)
        in_row = take(is_common, word)
        self._dense[self._dense_row[word[in_row]], sentence[in_row]] = weight[in_row]

        # Each of the other words has a list of its sentences, and one of its weights in them.
        self._list_lengths = having.masked_fill(is_common, 0)
        self._list_starts = offsets_of(self._list_lengths)
        self._listed_sentences = sentence[~in_row]
        self._listed_weights = weight[~in_row]

    def scores(self, inputs: Ragged) -> Tensor:
        """[B, sentences], and some columns of zeros after those."""
        rows = inputs.with_values(lookup(self._dense_row, inputs.values, -1))
        rows = rows.filter(rows.values >= 0)
        scores = embedding_bag(rows.values, self._dense, rows.offsets[:-1], mode="sum")

        token, rank = expand(lookup(self._list_lengths, inputs.values, 0))
        entry = take(lookup(self._list_starts, inputs.values, 0), token).add_(rank)
        cell = take(inputs.owner * self._width, token).add_(take(self._listed_sentences, entry))
        scores.view(-1).scatter_add_(0, cell, take(self._listed_weights, entry))
        return scores

    @torch.no_grad()
    def best(self, inputs: Ragged, count: int) -> Neighbours:
        """Each input's `count` best sentences, of those that share a word. The first wins ties."""
        device = self._dense.device
        size = _SCORES_PER_BATCH * growth(device) // self._width + 1

        def search(batch: Ragged) -> Neighbours:
            return _highest(self.scores(batch), count)

        batches = inputs.split(size)
        return Neighbours.of_batches(list(local_map(search, batches, device)), size)


def _highest(scores: Tensor, count: int) -> Neighbours:
    """The `count` highest positive scores of each row, by row and then best first.

    The `count` blocks with the highest peaks hold at least that many scores which reach the lowest
    of those peaks. So only the blocks that reach it are looked into.
    """
    rows, width = scores.shape
    # At about this size, ranking the peaks takes as long as looking into the chosen blocks.
    height = min(1 << math.isqrt(width // count).bit_length() >> 1 or 1, _LARGEST_BLOCK)
    blocks = width // height
    peaks = scores.view(rows, height, blocks).amax(1)  # a block is a column, which vectorises
    floor = peaks.topk(min(count, blocks), sorted=False).values.amin(1).clamp(min=_UNIT)
    row, block = (peaks >= floor[:, None]).nonzero().unbind(1)

    cells = (row * width + block)[:, None] + blocks * positions(height, row)  # [chosen, height]
    values = take(scores.view(-1), cells.view(-1)).view_as(cells)
    reaching = where_true((values >= take(floor, row)[:, None]).view(-1))
    cells = take(cells.view(-1), reaching).sort().values  # so that the earliest comes first
    pairs = Neighbours(cells // width, cells % width, take(scores.view(-1), cells))
    return pairs[top_per_segment(pairs.similarity, pairs.sentence, count)]
