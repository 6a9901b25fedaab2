"""Collocation strengths, and what the collocation paper derives from them (eq. 3-8)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, pad

from ebmt_torch.models.collocations.mwa import (
    CELLS_PER_BATCH,
    CollocationConfig,
    MonolingualAligner,
    other_words,
)
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, buckets, expand, length_mask, offsets_of, positions
from ebmt_torch.ops.segments import segment_max, segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup
from ebmt_torch.text.vocabulary import within

SENTENCE_FEATURES = ("mwa3", "mwa3_mean", "association", "far_association", "collocation_strength")
_VECTOR_CUTOFF = 0.001  # a weaker collocate is left out of a word's vector


class CollocationModel(Resizable):
    """The strength r of each collocation of a language (Liu, Li, Liu and Wang, 2012, eq. 5).

    Learned from sentences of ids without punctuation. Id 0 is padding.
    """

    def __init__(self, config: CollocationConfig | None = None) -> None:
        super().__init__()
        self.config = config or CollocationConfig()
        self.aligner = MonolingualAligner()
        self.pairs = KeyIndex()  # sorted, and in both orders
        self.log_strength = nn.Parameter(torch.zeros(0))
        self.counts: Tensor = nn.Buffer(torch.zeros(0))
        self.offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))  # a word's pairs

    @property
    def is_trained(self) -> bool:
        return len(self.aligner.log_unigram) > 0

    @torch.no_grad()
    def fit(self, sentences: Ragged, vocabulary_size: int) -> None:
        directed, counts = self.aligner.fit(sentences, vocabulary_size, self.config)
        head, word = unpack(directed)
        keys, member = torch.cat([directed, pack(word, head)]).unique(return_inverse=True)
        both_ways = counts.repeat(2)
        # Two words that choose each other in one sentence have still been seen only once.
        frequent = segment_max(both_ways, member, len(keys)) >= self.config.min_count
        self.counts = segment_sum(both_ways, member, len(keys))[frequent]
        self.pairs.store(keys[frequent])
        first, second = unpack(self.pairs.keys)
        totals = segment_sum(self.counts, first, vocabulary_size)
        strength = (self.counts / totals[first] + self.counts / totals[second]) / 2
        self.log_strength = nn.Parameter(strength.log())
        self.offsets = offsets_of(torch.bincount(first, minlength=vocabulary_size))

    def strength(self, first: Tensor, second: Tensor) -> Tensor:
        """r (eq. 5) for ids that broadcast; 0 for words that are not collocates."""
        return lookup(self.log_strength, self.pairs.find(pack(first, second)), -torch.inf).exp()

    def forward(self, words: Tensor, lengths: Tensor) -> Tensor:
        """[B, L, L]: r between the words of padded sentences; 0 on the diagonal."""
        matrix = self.strength(words[:, :, None], words[:, None])
        return matrix * other_words(lengths, words.shape[1])

    def strongest(self, sentences: Ragged, count: int) -> tuple[Tensor, Tensor]:
        """[tokens, count] each: a word's strongest collocates in its row, or 0, and their r."""
        collocates = sentences.values.new_zeros(len(sentences.values), count)
        strengths = self.log_strength.new_zeros(collocates.shape)
        tokens = sentences.with_values(positions(len(collocates), collocates))
        for rows in buckets(sentences.lengths, CELLS_PER_BATCH * growth(sentences.values.device)):
            part, at, places = sentences[rows], tokens[rows].values, list[Tensor]()
            words, inside = part.padded(), length_mask(part.lengths, part.width)
            table = pad(self.forward(words, part.lengths)[inside], (0, count))
            left = table.detach().clone()
            for _ in range(count):  # `topk` would break ties in no fixed way
                places.append(left.argmax(1, keepdim=True))
                left.scatter_(1, places[-1], -1)
            best = torch.cat(places, 1)
            collocates[at] = pad(words, (0, count))[part.owner[:, None], best]
            strengths.index_copy_(0, at, table.gather(1, best))
        return collocates.masked_fill(strengths == 0, 0), strengths

    def risk(self, words: Tensor, lengths: Tensor) -> Tensor:
        """[B, L]: each word's mean r with the rest of its sentence (eq. 8)."""
        return self.forward(words, lengths).sum(2) / lengths.clamp(min=1)[:, None]

    def rows_of(self, words: Tensor) -> Ragged:
        """The rows of each word's pairs."""
        starts, ends = (lookup(self.offsets, words + x, len(self.pairs)) for x in (0, 1))
        lengths = ends - starts
        owner, rank = expand(lengths)
        return Ragged.from_lengths(starts[owner] + rank, lengths)

    def _unit_vectors(self, words: Tensor) -> tuple[Ragged, Tensor]:
        rows = self.rows_of(words)
        rows = rows.filter(self.log_strength[rows.values].exp() > _VECTOR_CUTOFF)
        weights = self.log_strength[rows.values].exp()
        norms = segment_sum(weights.square(), rows.owner, len(rows))[rows.owner].sqrt()
        return rows.with_values(unpack(self.pairs.keys[rows.values])[1]), weights / norms

    def similarity(self, first: Tensor, second: Tensor) -> Tensor:
        """[len(first), len(second)]: the cosines of the words' vectors of collocates (eq. 7)."""
        collocates, weights = self._unit_vectors(second)
        used, column = collocates.values.unique(return_inverse=True)
        dense = weights.new_zeros(len(used) + 1, len(second))  # last row: all other collocates
        dense = dense.index_put((column, collocates.owner), weights)
        row = used.new_full((len(self.offsets),), len(used))
        row[used] = positions(len(used), used)
        collocates, weights = self._unit_vectors(first)
        return embedding_bag(
            row[collocates.values],
            dense,
            collocates.offsets[:-1],
            mode="sum",
            per_sample_weights=weights,
        )

    def sentence_features(self, sentences: Ragged) -> Tensor:
        """[B, 5], named by SENTENCE_FEATURES.

        The raw log p_MWA3 favours short sentences of frequent words. The other forms do not.
        """
        features = self.log_strength.new_zeros(len(sentences), len(SENTENCE_FEATURES))
        budget = 2 * CELLS_PER_BATCH * growth(sentences.values.device)
        for rows in buckets(sentences.lengths, budget):
            part = sentences[rows]
            words, lengths = part.padded(), part.lengths
            words = within(words, len(self.offsets) - 1)
            score, heads = self.aligner(words, lengths)
            partners, linked = words.gather(1, heads.clamp(min=0)), heads >= 0
            lift = self.aligner.log_translation(partners, words) - self.aligner.log_unigram[words]
            far = linked & ((heads - positions(words.shape[1], words)).abs() > 1)
            columns = (
                score,
                score / lengths.clamp(min=1),
                (lift * linked).sum(1),
                (lift * far).sum(1),
                (self.strength(partners, words) * linked).sum(1),
            )
            features = features.index_copy(0, rows, torch.stack(columns, 1))
        return features
