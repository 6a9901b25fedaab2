"""Sentence pairs as cells of the aligner's tables, and the IBM models over them.

A *cell* is a source position with a target position. It holds the column that its two words have
in the table of translation probabilities, so that a step of EM needs no hashing.

For "la maison / the house", cell (1, 1) holds the column of (maison, house), and so does every
other cell of the corpus with these two words. A pair's *key* is its two ids, packed into one int64.

Direction 0 generates the target from the source; direction 1 is the reverse. The side that a
direction starts from is *given*, and the other is *generated*. A generated word with no link comes
from the *empty word*. A *hint* names a likely link, such as one between equal tokens, and raises
its probability by a factor.

Sentences come as a `Ragged`: their word ids end to end, where `owner` gives each one's sentence and
`rank` its position there. `take(a, i)` is `a[i]`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.alignment.hints import read_hints
from ebmt_torch.models.alignment.hmm import MAX_JUMP, Trellis
from ebmt_torch.ops.counting import number_keys
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.parallel import share_of_this_process
from ebmt_torch.ops.ragged import Ragged, length_mask, positions, take
from ebmt_torch.ops.tables import KeyIndex, lookup

FLOOR = 1e-7  # the probability of a pair that training never saw
_NEW_WORD = 1e-3  # the probability of any word, given one that is newer than the model
# By direction, the five columns that follow those of the known pairs. They are for: an unseen pair
# of known words, a new source word, a new target word, two new words, and the padding.
_OTHER_CELLS = [
    [FLOOR, _NEW_WORD, FLOOR, _NEW_WORD, 0],
    [FLOOR, FLOOR, _NEW_WORD, _NEW_WORD, 0],
]
_PADDING = 4  # which of those five is for the padding
_LAST_KEY = (1 << 63) - 1  # stands for the padding, and sorts after every pair of words
_CELLS_PER_BATCH = 1 << 18  # pairs of a source and a target word
_DIAGONAL_PULL = 4.0  # how strongly Model 2 prefers links near the diagonal, as in fast_align


def shape_buckets(source: Ragged, target: Ragged, times: int = 1) -> list[Tensor]:
    """Group the pairs so that little of a batch is padding, within `times` a budget of cells."""
    # Sort by source length, in three classes for each doubling, and then by target length.
    length_class = (source.lengths + 1).log2().mul(3).long()
    order = pack(length_class, target.lengths).argsort(stable=True)
    del length_class  # it is as long as the corpus
    lengths = torch.stack([source.lengths, target.lengths]).clamp(min=1)[:, order]  # [2, pairs]
    budget = times * _CELLS_PER_BATCH * gpu_batch_factor(order.device)
    groups = []
    start = 0
    while start < len(order):
        most_pairs = budget // int(lengths[:, start].prod()) + 1
        # For a batch that ends at each of the next pairs: the padded cells of one pair, and of all.
        pair_cells = lengths[:, start : start + most_pairs].cummax(1).values.prod(0)
        batch_cells = pair_cells * (positions(len(pair_cells), pair_cells) + 1)
        size = max(int((batch_cells <= budget).sum()), 1)
        groups.append(order[start : start + size])
        start += size
    return groups


@dataclass(frozen=True)
class Tables:
    """The probabilities of both directions, laid out for fast look-up."""

    translation: Tensor  # [2, columns]: p(real word) * p(word | given word)
    empty: tuple[Tensor, ...]  # by direction and word: p(empty word) * p(word | empty word)
    jumps: Tensor  # [2, widths]

    @staticmethod
    def of(
        translation: Tensor, empty: tuple[Tensor, ...], jumps: Tensor, null_probability: float
    ) -> "Tables":
        """Add entries for unknown words, and multiply in the probability of the empty word."""
        columns = torch.cat([translation.clamp(min=FLOOR), translation.new_tensor(_OTHER_CELLS)], 1)
        # The one further entry stands for all words that are newer than the model.
        empty = tuple(pad(probs, (0, 1)).clamp(min=FLOOR) * null_probability for probs in empty)
        return Tables(columns * (1 - null_probability), empty, jumps)


@dataclass(frozen=True)
class Ibm:
    """IBM Models 1 and 2, with the same methods as the HMM's `Trellis`.

    Each generated word j chooses its link i on its own:

        p(word j)            = stay[j] + the sum over i of emit[i, j]
        p(word j links to i) = emit[i, j] / p(word j)
    """

    emit: Tensor  # [given, generated, B]: p(word, link)
    stay: Tensor  # [generated, B]: p(word, no link)
    lengths: Tensor  # [B]: of the generated side

    def log_likelihood(self) -> Tensor:
        """[B]: the sum of log p(word j)."""
        inside = length_mask(self.lengths, len(self.stay)).T
        return (self._word_probs().log() * inside).sum(0)

    def posteriors(self, with_jumps: bool = True) -> tuple[Tensor, Tensor]:
        """Give each link's posterior [given, generated, B], and counts of jumps, which are 0."""
        return self.emit / self._word_probs(), self.stay.new_zeros(2 * MAX_JUMP + 1)

    def best_path(self) -> Tensor:
        """[B, generated]: the given position that each word likeliest links to, or -1."""
        choices = torch.cat([self.stay[None], self.emit])  # the first is to have no link
        return choices.max(0).indices.T - 1

    def _word_probs(self) -> Tensor:
        return self.emit.sum(0) + self.stay


Model = Ibm | Trellis


def _cell_keys(source: Ragged, target: Ragged) -> tuple[Tensor, Tensor, Tensor]:
    """The sides as [I, B] and [J, B], and each cell's key [I, J, B]; negative in the padding."""
    source_words = source.long().padded(-1).T.contiguous()
    target_words = target.long().padded(-1).T.contiguous()
    keys = pack(source_words[:, None], target_words)
    return source_words.clamp(min=0), target_words.clamp(min=0), keys


def _exp_places(words: Tensor, lengths: Tensor) -> Tensor:
    """[L, B]: exp(pull * place), where a word's place runs from 0 to 1 through its sentence."""
    middles = positions(len(words), words)[:, None] + 0.5
    exponents = _DIAGONAL_PULL * middles / lengths.clamp(min=1)
    return exponents.clamp(max=9).exp()  # the padding lies past 1, and must not overflow


@dataclass(frozen=True)
class AlignmentBatch:
    """B sentence pairs of up to I source and J target words. The batch is the last dimension."""

    words: tuple[Tensor, Tensor]  # source [I, B] and target [J, B]
    lengths: tuple[Tensor, Tensor]  # [B] for each side
    cells: Tensor  # [I, J, B]: columns of `Tables.translation`
    hinted: Tensor  # [H]: the links that have a hint, as indices into the flattened cells
    hinted_probs: Tensor  # [H]: how sure each hint is
    hinted_factors: Tensor  # [H]: what each link's probability is multiplied by

    @staticmethod
    def _of(
        source: Ragged,
        target: Ragged,
        hints: Ragged | None,
        words: tuple[Tensor, Tensor],
        cells: Tensor,
    ) -> "AlignmentBatch":
        hinted = probs = factors = source.values[:0]
        if hints is not None:
            token, source_position, probs, factors = read_hints(hints)
            target_position = take(hints.rank, token)
            pair = take(hints.owner, token)
            hinted = (source_position * cells.shape[1] + target_position) * len(hints) + pair
        lengths = (source.lengths, target.lengths)
        return AlignmentBatch(words, lengths, cells, hinted, probs, factors)

    @staticmethod
    def look_up(
        source: Ragged,
        target: Ragged,
        hints: Ragged | None,
        pairs: KeyIndex,
        known: Sequence[Tensor],
    ) -> "AlignmentBatch":
        """Make a batch whose cells are the rows that their words have in `pairs`.

        `known` has a mask over the words of each side. It is true for a word whose usual
        translations are all in `pairs`, so that a pair which is missing there is very unlikely.
        """
        source_words, target_words, keys = _cell_keys(source, target)
        source_is_new = ~lookup(known[0], source_words, False)
        target_is_new = ~lookup(known[1], target_words, False)
        other_cell = len(pairs) + source_is_new[:, None] + 2 * target_is_new  # see _OTHER_CELLS
        rows = pairs.find(keys)
        cells = torch.where(rows >= 0, rows, other_cell)
        cells.masked_fill_(keys < 0, len(pairs) + _PADDING)
        return AlignmentBatch._of(source, target, hints, (source_words, target_words), cells)

    @staticmethod
    def of_corpus(
        source: Ragged, target: Ragged, hints: Ragged | None, groups: Sequence[Tensor]
    ) -> tuple[list["AlignmentBatch"], Tensor]:
        """Make a batch of each group of pairs, and number all word pairs that meet in them.

        Gives this process' share of the batches, and the sorted keys from all processes.
        """
        groups = share_of_this_process(groups)

        def keys_of(rows: Tensor) -> Tensor:
            _, _, keys = _cell_keys(source[rows], target[rows])
            return keys.masked_fill_(keys < 0, _LAST_KEY)

        cells_by_group, keys = number_keys(keys_of, groups, source.values.device)
        keys = keys[keys != _LAST_KEY]
        batches = []
        for rows, cells in zip(groups, cells_by_group, strict=True):
            sources = source[rows]
            targets = target[rows]
            batch_hints = None if hints is None else hints[rows]
            # The padding was numbered last, right after the real keys.
            cells.masked_fill_(cells == len(keys), len(keys) + _PADDING)
            source_words = sources.long().padded().T.contiguous()
            target_words = targets.long().padded().T.contiguous()
            words = (source_words, target_words)
            batches.append(AlignmentBatch._of(sources, targets, batch_hints, words, cells))
        return batches, keys

    def hint_probs(self) -> Tensor:
        """[I, J, B]: the probability that the hints give each link, or 0."""
        table = self.hinted_probs.new_zeros(self.cells.numel())
        return table.index_copy_(0, self.hinted, self.hinted_probs).view(self.cells.shape)

    def keys_of(self, cells: Tensor) -> Tensor:
        """The keys of the word pairs at these indices into the flattened cells."""
        _, target_width, size = self.cells.shape
        source_words, target_words = self.words
        # Cell (i, j, b) is at (i * J + j) * B + b. Its words are at i * B + b and j * B + b.
        source_index = cells // (target_width * size) * size + cells % size
        target_index = cells % (target_width * size)
        source = take(source_words.flatten(), source_index)
        target = take(target_words.flatten(), target_index)
        return pack(source, target)

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor]:
        source = _exp_places(self.words[0], self.lengths[0])
        target = _exp_places(self.words[1], self.lengths[1])
        return source, target

    def _closeness(self) -> Tensor:
        """[I, J, B]: exp(-pull * |source place - target place|).

        That is the lesser of two ratios of exp(pull * place), so no cell needs an `exp` of its own.
        """
        source, target = self._places
        return torch.minimum(
            source[:, None] * target.reciprocal(), source.reciprocal()[:, None] * target
        )

    def models(self, tables: Tables, kind: str) -> list[Model]:
        """Give each direction's model of this batch.

        The kinds differ in the prior probability that word j links to position i:

            ibm1: 1 / the given side's length
            ibm2: in proportion to the closeness of (i, j) to the diagonal
            hmm:  by the jump to i from the link of the word before
        """
        models: list[Model] = []
        if kind == "ibm2":
            closeness = self._closeness()
        for direction, translation in enumerate(tables.translation):
            given_lengths = self.lengths[direction]
            generated_lengths = self.lengths[1 - direction]
            generated_words = self.words[1 - direction]

            emit = take(translation, self.cells.flatten())
            if len(self.hinted):
                emit[self.hinted] *= self.hinted_factors.to(emit)
            emit = emit.view(self.cells.shape).transpose(0, direction)  # [given, generated, B]
            empty = tables.empty[direction]
            stay = lookup(empty, generated_words.clamp(max=len(empty) - 1), 0)

            if kind == "hmm":
                jumps = tables.jumps[direction]
                models.append(Trellis.build(emit, stay, jumps, given_lengths, generated_lengths))
            elif kind == "ibm1":
                models.append(Ibm(emit / given_lengths.clamp(min=1), stay, generated_lengths))
            else:
                inside = length_mask(given_lengths, len(emit)).T[:, None]
                prior = closeness.transpose(0, direction) * inside
                models.append(Ibm(emit * prior / (prior.sum(0) + 1e-30), stay, generated_lengths))
        return models
