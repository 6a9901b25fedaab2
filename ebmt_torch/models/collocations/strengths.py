"""Collocation strengths, and what follows from them (Liu, Li, Liu and Wang, 2012, eq. 3-8).

Each sentence is aligned with itself. If links(v, w) counts how often one of two words chose the
other, and links(v) sums that over w, then their strength is

    r(v, w) = (links(v, w) / links(v) + links(v, w) / links(w)) / 2

To align a sentence with itself, each word chooses another word of it as its *head*, and the two are
*collocates*. `MonolingualAligner` learns those choices. If "strong" and "tea" have 4 links, of the
8 that "strong" has and the 16 of "tea", then r is (4/8 + 4/16) / 2 = 0.375.

A pair of words is named by a key, which `pack` makes of their ids, and a `KeyIndex` finds each
key's row, or -1. A `Ragged` is a batch of sentences without padding, where `owner` gives each
word's sentence. `Ids` is either that or a padded tensor.

Under `torch.compile`, `is_traced()` is true, and a method then only declares its result's shape,
so that it runs as one operator.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, pad

from ebmt_torch.errors import EbmtError, require_at_least, require_fitted
from ebmt_torch.models.collocations.mwa import (
    CELLS_PER_BATCH,
    CollocationConfig,
    MonolingualAligner,
    other_words,
)
from ebmt_torch.ops.compiling import Compilable, as_one_operator, compilable, is_traced
from ebmt_torch.ops.fitting import fitting, reaching_all, refill
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.padding import (
    Ids,
    checked_mask,
    mask_of_lengths,
    padded_shape,
    require_ids,
    require_padded_ids,
    require_words,
    settled_vocabulary_size,
    unpadded,
)
from ebmt_torch.ops.ragged import (
    Ragged,
    buckets,
    expand,
    length_mask,
    offsets_of,
    positions,
    where_true,
)
from ebmt_torch.ops.segments import segment_max, segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, lookup
from ebmt_torch.text.vocabulary import within

SENTENCE_FEATURES = ("mwa3", "mwa3_mean", "association", "far_association", "collocation_strength")
_VECTOR_CUTOFF = 0.001  # a weaker collocate is left out of a word's vector
_PENALTY_PER_ROOT = 1 / 3  # gives about 11 for 70,000 words of text, and 32 for a million


class BestPairs(NamedTuple):
    """N collocations, best first."""

    words: Tensor  # [N, 2], the lower id first
    strength: Tensor  # [N]: r
    links: Tensor  # [N]: how often one of the two chose the other


def _top_columns(table: Tensor, count: int) -> Tensor:
    """[rows, count]: the columns of each row's highest values, none of which may be negative.

    A tie goes to the earlier column, whereas `topk` would break it in no fixed way.
    """
    remaining = table.detach().clone()
    columns = []
    for _ in range(count):
        column = remaining.argmax(1, keepdim=True)
        remaining.scatter_(1, column, -1)
        columns.append(column)
    return torch.cat(columns, 1)


class CollocationModel(Resizable, Compilable):
    """How strongly two words of one language go together (Liu, Li, Liu and Wang, 2012, eq. 3-8).

    `fit` aligns each sentence with itself, so that every word picks another as its collocate. The
    strength r of two words is the share of each one's links that go to the other, averaged over
    the two. It is 0 for words that are not collocates, or that `fit` never saw. Mask punctuation
    and special tokens in `fit`, or they will be everyone's collocates.

    Shapes: ids and masks are [B, L]. Calling the model gives r [B, L, L], and `risk` [B, L].
    Both are differentiable in `log_strength`.

    >>> model = CollocationModel()
    >>> ids = torch.tensor([[5, 6, 0], [5, 6, 0], [7, 8, 9]])
    >>> model.fit(ids, mask=ids != 0)
    >>> model(torch.tensor([[5, 9, 6]]))[0].tolist()
    [[0.0, 0.0, 1.0], [0.0, 0.0, 0.0], [1.0, 0.0, 0.0]]
    """

    optional_numbers = ("vocabulary_size",)

    def __init__(self, config: CollocationConfig | None = None) -> None:
        super().__init__()
        self.config = config or CollocationConfig()
        self.aligner = MonolingualAligner()
        self.pairs = KeyIndex()  # keys pack(word, collocate): sorted, and in both orders
        self.log_strength = nn.Parameter(torch.zeros(0))  # by pair: log r
        self.counts: Tensor = nn.Buffer(torch.zeros(0))  # by pair: its links
        self.offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))  # a word's pairs
        self.vocabulary_size: Tensor | None  # if one was given with padded ids
        self.register_buffer("vocabulary_size", None)

    @property
    def is_trained(self) -> bool:
        return len(self.aligner.log_unigram) > 0

    def fit(
        self, ids: Ids, vocabulary_size: int | None = None, *, mask: Tensor | None = None
    ) -> None:
        """Learn from these sentences. With a `vocabulary_size`, padded ids must stay below it."""
        sentences = unpadded(ids, mask, self.offsets.device).long()
        size = settled_vocabulary_size(sentences, vocabulary_size)
        is_padded = isinstance(ids, Tensor)
        if is_padded:
            require_words(sentences)
        with fitting(self):
            self._fit(sentences, size)
            is_limited = is_padded and vocabulary_size is not None
            self.vocabulary_size = self.offsets.new_tensor(size) if is_limited else None

    def _fit(self, sentences: Ragged, vocabulary_size: int) -> None:
        # A link has a direction, but a collocation has none. So each counts for both orders.
        link_keys, link_counts = self.aligner.fit(sentences, vocabulary_size, self.config)
        head, word = unpack(link_keys)
        keys, key_row = torch.cat([link_keys, pack(word, head)]).unique(return_inverse=True)
        both_ways = link_counts.repeat(2)
        # Two words that choose each other in one sentence have still been seen only once.
        is_frequent = segment_max(both_ways, key_row, len(keys)) >= self.config.min_count
        self.counts = segment_sum(both_ways, key_row, len(keys))[is_frequent]
        self.pairs.store(keys[is_frequent])

        first, second = unpack(self.pairs.keys)
        totals = segment_sum(self.counts, first, vocabulary_size)
        strength = (self.counts / totals[first] + self.counts / totals[second]) / 2
        refill(self.log_strength, strength.log())
        self.offsets = offsets_of(torch.bincount(first, minlength=vocabulary_size))

    def strength(self, first: Tensor, second: Tensor) -> Tensor:
        """Give r (eq. 5) for ids that broadcast; 0 for words that are not collocates."""
        rows = self.pairs.find(pack(first, second))
        return lookup(self.log_strength, rows, -torch.inf).exp()

    @compilable
    def forward(
        self, ids: Ids, lengths: Tensor | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """[B, L, L]: r between the words of each sentence; 0 on the diagonal and in the padding.

        For rows that are padded on the right, `lengths` [B] may stand in for the mask.
        """
        if is_traced():
            size, width = padded_shape(ids)
            shape = self.log_strength.new_empty(size, width, width)
            inputs = {"ids": ids, "lengths": lengths, "mask": mask}
            return as_one_operator(CollocationModel.forward, [shape], self=self, **inputs)[0]
        words, mask = self._checked(ids, lengths, mask)
        return self._within(words, mask)

    def _within(self, words: Tensor, mask: Tensor) -> Tensor:
        """[B, L, L]: r between each two different positions of a row that the mask keeps."""
        strengths = self.strength(words[:, :, None], words[:, None]) * other_words(mask)
        return reaching_all(strengths, self)

    def _checked(
        self, ids: Ids, lengths: Tensor | None, mask: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Check the arguments. Gives the words [B, L], with 0 in the padding, and their mask."""
        require_fitted(self, self.is_trained)
        if isinstance(ids, Ragged):
            if lengths is not None or mask is not None:
                raise EbmtError("ids is a Ragged, which has no padding and takes no mask")
            return self._checked(ids.padded(), ids.lengths, None)
        require_padded_ids(ids, "ids")
        if lengths is not None and mask is not None:
            raise EbmtError("give lengths or a mask, not both")
        if isinstance(lengths, Tensor) and lengths.dim() == 2:
            mask = lengths  # a mask that was given without its name
        elif lengths is not None:
            size, width = ids.shape
            mask = mask_of_lengths(lengths, size, width)
        words = ids.to(self.offsets.device, torch.long)
        mask = checked_mask(mask, words)
        words = words.masked_fill(~mask, 0)
        require_ids(words, "ids", self.vocabulary_size)
        return words, mask

    def strongest(self, sentences: Ragged, count: int) -> tuple[Tensor, Tensor]:
        """[tokens, count] each: a word's strongest collocates in its row, or 0, and their r."""
        collocates = sentences.values.new_zeros(len(sentences.values), count)
        strengths = self.log_strength.new_zeros(collocates.shape)
        tokens = sentences.with_values(positions(len(collocates), collocates))
        for rows in buckets(
            sentences.lengths, CELLS_PER_BATCH * gpu_batch_factor(sentences.values.device)
        ):
            part = sentences[rows]
            part_tokens = tokens[rows].values
            words = part.padded()
            inside = length_mask(part.lengths, part.width)
            # [tokens, L + count]: the further columns of 0 leave even a short row enough choices.
            table = pad(self._within(words, inside)[inside], (0, count))
            best = _top_columns(table, count)
            collocates[part_tokens] = pad(words, (0, count))[part.owner[:, None], best]
            strengths.index_copy_(0, part_tokens, table.gather(1, best))
        return collocates.masked_fill(strengths == 0, 0), strengths

    @compilable
    def risk(
        self, ids: Ids, lengths: Tensor | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """[B, L]: each word's mean r with the rest of its sentence (eq. 8)."""
        if is_traced():
            shape = self.log_strength.new_empty(padded_shape(ids))
            inputs = {"ids": ids, "lengths": lengths, "mask": mask}
            return as_one_operator(CollocationModel.risk, [shape], self=self, **inputs)[0]
        words, mask = self._checked(ids, lengths, mask)
        return self._within(words, mask).sum(2) / mask.sum(1, keepdim=True).clamp(min=1)

    def merit(self, rare_penalty: float | None = None) -> Tensor:
        """For each row of `pairs`: log r - rare_penalty / log links, as r favours rare pairs.

        A larger text has more pairs that are strong by chance, so by default the penalty grows
        with the cube root of its links.
        """
        require_fitted(self, self.is_trained)
        if rare_penalty is None:
            links = float(self.counts.sum()) / 2  # each pair is there in both orders
            rare_penalty = _PENALTY_PER_ROOT * links ** (1 / 3)
        require_at_least(0, rare_penalty=rare_penalty)
        return self.log_strength - rare_penalty / self.counts.clamp(min=2).log()

    def best_pairs(
        self, top: int, rare_penalty: float | None = None, *, without: Sequence[int] | Tensor = ()
    ) -> BestPairs:
        """List the `top` collocations by `merit`, leaving out any with a word in `without`.

        >>> model = CollocationModel()
        >>> model.fit(torch.tensor([[5, 6]] * 9 + [[7, 8]] * 3))
        >>> model.best_pairs(2).words.tolist()
        [[5, 6], [7, 8]]
        """
        require_at_least(1, top=top)
        merit = self.merit(rare_penalty).detach()
        words = torch.stack(unpack(self.pairs.keys), 1)  # [pairs, 2]
        left_out = torch.as_tensor(without, dtype=torch.long, device=words.device)
        is_listed = (words[:, 0] < words[:, 1]) & ~torch.isin(words, left_out).any(1)
        rows = where_true(is_listed)
        best_first = merit[rows].argsort(descending=True, stable=True)
        rows = rows[best_first[:top]]
        return BestPairs(words[rows], self.log_strength[rows].exp(), self.counts[rows])

    def rows_of(self, words: Tensor) -> Ragged:
        """Give the rows that each word has in `pairs`. A word that `fit` never saw has none."""
        starts = lookup(self.offsets, words, len(self.pairs))
        ends = lookup(self.offsets, words + 1, len(self.pairs))
        lengths = ends - starts
        owner, rank = expand(lengths)
        return Ragged.from_lengths(starts[owner] + rank, lengths)

    def _unit_vectors(self, words: Tensor) -> tuple[Ragged, Tensor]:
        """Give each word's sparse vector: its collocates, and their r scaled to length 1."""
        rows = self.rows_of(words)
        rows = rows.filter(self.log_strength[rows.values].exp() > _VECTOR_CUTOFF)
        weights = self.log_strength[rows.values].exp()
        norms = segment_sum(weights.square(), rows.owner, len(rows))[rows.owner].sqrt()
        collocates = unpack(self.pairs.keys[rows.values])[1]
        return rows.with_values(collocates), weights / norms

    def similarity(self, first: Tensor, second: Tensor) -> Tensor:
        """[len(first), len(second)]: the cosines of the words' vectors of collocates (eq. 7)."""
        # The second vectors become columns of a dense matrix, with a row for each collocate that
        # any of them has. A last row of zeros stands for all other words.
        collocates, weights = self._unit_vectors(second)
        used, row = collocates.values.unique(return_inverse=True)
        dense = weights.new_zeros(len(used) + 1, len(second))
        dense = dense.index_put((row, collocates.owner), weights)
        row_of_word = used.new_full((len(self.offsets),), len(used))
        row_of_word[used] = positions(len(used), used)

        # A sparse vector times that matrix is a weighted sum of its rows.
        collocates, weights = self._unit_vectors(first)
        return embedding_bag(
            row_of_word[collocates.values],
            dense,
            collocates.offsets[:-1],
            mode="sum",
            per_sample_weights=weights,
        )

    def sentence_features(self, sentences: Ragged) -> Tensor:
        """[B, 5]: the SENTENCE_FEATURES of each sentence's best alignment with itself.

        They are its log probability; that divided by the length; the sum of log(t(word | head) /
        p(word)); that sum for only the words not beside their heads; and the sum of r over the
        links. The first favours short sentences of frequent words, which is why there are others.
        """
        features = self.log_strength.new_zeros(len(sentences), len(SENTENCE_FEATURES))
        budget = 2 * CELLS_PER_BATCH * gpu_batch_factor(sentences.values.device)
        for rows in buckets(sentences.lengths, budget):
            part = sentences[rows]
            words = within(part.padded(), len(self.offsets) - 1)  # newer words become <unk>
            log_prob, heads = self.aligner(words, part.lengths)
            head_words = words.gather(1, heads.clamp(min=0))
            is_linked = heads >= 0
            is_far = is_linked & ((heads - positions(words.shape[1], words)).abs() > 1)
            # How much likelier its head makes each word than it is by chance.
            lift = self.aligner.log_translation(head_words, words) - self.aligner.log_unigram[words]
            columns = [
                log_prob,  # mwa3
                log_prob / part.lengths.clamp(min=1),  # mwa3_mean
                (lift * is_linked).sum(1),  # association
                (lift * is_far).sum(1),  # far_association
                (self.strength(head_words, words) * is_linked).sum(1),  # collocation_strength
            ]
            features = features.index_copy(0, rows, torch.stack(columns, 1))
        return features
