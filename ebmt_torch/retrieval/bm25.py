"""Ranking stored sentences by the rare words that they share with an input.

The weight of each word in each stored sentence is worked out once. An input's scores are then the
sum of its words' weights: a whole row of them for a common word, and a short list for any other.

So "the" may have the row [0.1, 0.1, 0, 0.1] over four sentences, and "kettle" the list [(3, 2.0)].
The input "the kettle" then scores [0.1, 0.1, 0, 2.1].

Sentences are a `Ragged`: their word ids end to end in `values`, where `owner` gives each one's
sentence. A result is a `Neighbours`: three vectors with an input (`sentence`), a stored sentence
(`example`) and their score (`similarity`). `lookup(a, i, default)` is `a[i]`, or the default where
i is out of range.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, positions, take, where_true
from ebmt_torch.ops.segments import top_per_segment
from ebmt_torch.ops.tables import lookup
from ebmt_torch.retrieval.neighbours import Neighbours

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
        having = torch.bincount(word)  # by word
        self.having = having
        count = int((sentences.lengths > 0).sum())
        self.rarity = ((count - having.double() + 0.5) / (having + 0.5)).log1p()  # by word

        relative_length = sentences.lengths.double() * count / len(sentences.values)
        stretch = 1 - _LENGTH_SHARE + _LENGTH_SHARE * take(relative_length, sentence)
        weight = take(self.rarity, word) * repeats / (repeats + _SATURATION * stretch)
        weight = ((weight / _UNIT).round().clamp(min=1) * _UNIT).float()

        # Adding a whole row is much faster than adding a long list of scattered weights.
        is_common = having * _DENSE_SHARE > count
        self._width = math.ceil(len(sentences) / _LARGEST_BLOCK) * _LARGEST_BLOCK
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
        """[B, sentences]: each input's score for each sentence. Some columns of zeros follow."""
        # The common words add their whole rows.
        rows = inputs.with_values(lookup(self._dense_row, inputs.values, -1))
        rows = rows.filter(rows.values >= 0)
        scores = embedding_bag(rows.values, self._dense, rows.offsets[:-1], mode="sum")

        # The other words add each entry of their lists to one cell of the flat table.
        token, rank = expand(lookup(self._list_lengths, inputs.values, 0))
        list_starts = lookup(self._list_starts, inputs.values, 0)  # by token
        entry = take(list_starts, token).add_(rank)
        row_starts = inputs.owner * self._width  # by token
        cell = take(row_starts, token).add_(take(self._listed_sentences, entry))
        scores.view(-1).scatter_add_(0, cell, take(self._listed_weights, entry))
        return scores

    @torch.no_grad()
    def best(self, inputs: Ragged, count: int) -> Neighbours:
        """Each input's `count` best sentences, of those that share a word. The first wins ties."""
        device = self._dense.device
        size = _SCORES_PER_BATCH * gpu_batch_factor(device) // self._width + 1

        def search(batch: Ragged) -> Neighbours:
            return _highest(self.scores(batch), count)

        batches = inputs.split(size)
        return Neighbours.of_batches(list(local_map(search, batches, device)), size)


def _highest(scores: Tensor, count: int) -> Neighbours:
    """The `count` highest positive scores of each row, by row and then best first.

    Each row is cut into blocks. The `count` blocks with the highest peaks hold at least that many
    scores which reach the lowest of those peaks. So only the blocks that reach it are searched.
    """
    rows, width = scores.shape
    # At about this size, ranking the peaks takes as long as searching the chosen blocks.
    ideal_size = math.isqrt(width // count)
    power_of_two = 1 << max(ideal_size.bit_length() - 1, 0)  # rounded down
    block_size = min(power_of_two, _LARGEST_BLOCK)
    blocks = width // block_size
    # Block b has the scores b, b + blocks, b + 2 * blocks and so on, which vectorises.
    peaks = scores.view(rows, block_size, blocks).amax(1)
    floor = peaks.topk(min(count, blocks), sorted=False).values.amin(1).clamp(min=_UNIT)
    row, block = (peaks >= floor[:, None]).nonzero().unbind(1)

    first_cells = row * width + block
    cells = first_cells[:, None] + blocks * positions(block_size, row)  # [chosen, block_size]
    values = take(scores.view(-1), cells.view(-1)).view_as(cells)
    reaching = where_true((values >= take(floor, row)[:, None]).view(-1))
    cells = take(cells.view(-1), reaching).sort().values  # so that the earliest comes first
    pairs = Neighbours(cells // width, cells % width, take(scores.view(-1), cells))
    return pairs[top_per_segment(pairs.similarity, pairs.sentence, count)]
