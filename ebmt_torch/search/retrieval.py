"""Finding the examples nearest to a batch of inputs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ebmt_torch.models.aligned import AlignedCorpus
from ebmt_torch.ops.edit import edit_distance
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, buckets, expand, offsets_of, positions, take
from ebmt_torch.ops.segments import (
    rank_by_segment,
    segment_log_softmax,
    segment_sum,
    top_per_segment,
)
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable
from ebmt_torch.text.vocabulary import BOS, EOS, UNK

SubstitutionCosts = Callable[[Ragged, Ragged], Tensor]  # inputs, examples -> [P, I, J]

_POSTINGS_PER_INPUT = 6000
_CELLS_PER_BATCH = 1 << 21
_SHARPNESS = 8.0  # of the softmax over similarities that shares out an input's votes


def plain_costs(inputs: Ragged, examples: Ragged) -> Tensor:
    """Eq. 6: 1 for two different words. An unknown word matches nothing."""
    words = inputs.padded()[:, :, None]
    return ((words != examples.padded()[:, None]) | (words == UNK)).float()


@dataclass(frozen=True)
class Neighbours:
    """Pairs of an input and an example: by input, and then nearest first."""

    sentence: Tensor
    example: Tensor
    similarity: Tensor  # 1 - distance / the longer length

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Neighbours":
        return Neighbours(self.sentence[rows], self.example[rows], self.similarity[rows])

    def votes(self, inputs: int) -> Tensor:
        """Each example's similarity, times its share among the examples of its input."""
        shares = segment_log_softmax(_SHARPNESS * self.similarity, self.sentence, inputs).exp()
        return self.similarity * shares


def _terms(sentences: Ragged) -> tuple[Tensor, Tensor]:
    """The sentence and key of each word and each pair of neighbours, sentence ends included."""
    text = sentences.wrap(BOS, EOS)
    inner = text.rank > 0
    bigrams = pack(text.values.roll(1), text.values)[inner]
    return torch.cat([sentences.owner, text.owner[inner]]), torch.cat([sentences.values, bigrams])


class ExampleIndex(Resizable):
    """The aligned corpus, with an inverted index of its source words and bigrams."""

    def __init__(self) -> None:
        super().__init__()
        self.source = RaggedTable(torch.int32)
        self.target = RaggedTable(torch.int32)
        self.links = RaggedTable()
        self.terms = KeyIndex()
        self.postings = RaggedTable(torch.int32)
        self.term_weight: Tensor = nn.Buffer(torch.zeros(0))
        self.example_weight: Tensor = nn.Buffer(torch.zeros(0))

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: Tensor) -> AlignedCorpus:
        return AlignedCorpus(self.source[rows], self.target[rows], self.links[rows])

    def fit(self, corpus: AlignedCorpus) -> None:
        self.source.store(corpus.source)
        self.target.store(corpus.target)
        self.links.store(corpus.links)
        example, keys = _terms(corpus.source)
        terms, term = keys.unique(return_inverse=True)
        term, example = unpack(pack(term, example).unique())
        self.terms.store(terms)
        self.postings.store(Ragged.from_owners(example, term, len(terms)))
        self.term_weight = (1 + len(corpus) / self.postings.rows.lengths).log().sqrt()
        self.example_weight = segment_sum(self.term_weight[term], example, len(corpus))

    def shortlist(self, inputs: Ragged, size: int) -> Neighbours:
        """Up to `size` examples an input, by weighted overlap. The similarity is Dice's.

        Each input reads a fixed number of postings, rarest terms first, whatever the corpus size.
        """
        sentence, keys = _terms(inputs)
        term = self.terms.find(keys)
        sentence, term = unpack(pack(sentence, term)[term >= 0].unique())
        starts = take(self.postings.offsets, term)
        sizes = take(self.postings.offsets, term + 1) - starts
        order, rank = rank_by_segment(-sizes, sentence)
        sentence, term, starts, sizes = sentence[order], term[order], starts[order], sizes[order]
        spent = offsets_of(sizes)[:-1]
        spent = spent - spent[positions(len(rank), rank) - rank]
        sizes = torch.where((spent + sizes <= _POSTINGS_PER_INPUT) | (rank == 0), sizes, 0)
        row, rank = expand(sizes.clamp(max=_POSTINGS_PER_INPUT))

        weight = take(self.term_weight, term)
        example = take(self.postings.values, take(starts, row) + rank).long()
        pairs, member = pack(take(sentence, row), example).unique(return_inverse=True)
        overlap = segment_sum(take(weight, row), member, len(pairs))
        own = segment_sum(weight, sentence, len(inputs))
        sentence, example = unpack(pairs)
        dice = 2 * overlap / (take(own, sentence) + take(self.example_weight, example))
        return Neighbours(sentence, example, dice)[top_per_segment(dice, sentence, size)]

    def similarity(self, inputs: Ragged, pairs: Neighbours, costs: SubstitutionCosts) -> Tensor:
        first, second = inputs[pairs.sentence], self.source[pairs.example]
        longer = torch.maximum(first.lengths, second.lengths)
        distance = self.term_weight.new_zeros(len(pairs))
        for rows in buckets(longer, _CELLS_PER_BATCH):
            a, b = first[rows], second[rows]
            found = edit_distance(costs(a, b), a.lengths, b.lengths)
            distance = distance.index_copy(0, rows, found.to(distance.dtype))
        return 1 - distance / longer

    def rank(
        self, inputs: Ragged, pairs: Neighbours, count: int, costs: SubstitutionCosts = plain_costs
    ) -> Neighbours:
        """Each input's `count` best pairs by edit distance. Ties keep their order."""
        similarity = self.similarity(inputs, pairs, costs)
        ranked = Neighbours(pairs.sentence, pairs.example, similarity)
        return ranked[top_per_segment(similarity, pairs.sentence, count)]

    def nearest(self, inputs: Ragged, count: int, shortlist: int = 100) -> Neighbours:
        return self.rank(inputs, self.shortlist(inputs, max(shortlist, count)), count)

    def nearest_by(
        self, inputs: Ragged, count: int, costs: SubstitutionCosts, shortlist: int = 100
    ) -> Neighbours:
        """Weighted costs are dear, so they only reorder the best by plain distance."""
        return self.rank(inputs, self.nearest(inputs, 2 * count + 10, shortlist), count, costs)
