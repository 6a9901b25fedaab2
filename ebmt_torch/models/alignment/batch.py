"""Sentence pairs as cells of the aligner's tables, and the IBM models over them.

Direction 0 generates the target from the source; direction 1 is the reverse.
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
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.parallel import own_share
from ebmt_torch.ops.ragged import Ragged, length_mask, positions, take
from ebmt_torch.ops.tables import KeyIndex, lookup

FLOOR = 1e-7  # the probability of a pair that training never saw
_NEW_WORD = 1e-3  # the probability of any word, given one that is newer than the model
# Columns that follow the known pairs: unseen; the source word is new; the target; both; padding.
_OTHER_CELLS = [[FLOOR, _NEW_WORD, FLOOR, _NEW_WORD, 0], [FLOOR, FLOOR, _NEW_WORD, _NEW_WORD, 0]]
_PADDING = 4
_LAST_KEY = (1 << 63) - 1  # stands for the padding, and sorts after every pair of words
_CELLS_PER_BATCH = 1 << 18  # pairs of a source and a target word
_DIAGONAL_PULL = 4.0  # how strongly Model 2 prefers links near the diagonal, as in fast_align


def shape_buckets(source: Ragged, target: Ragged, times: int = 1) -> list[Tensor]:
    """Rows grouped so that little of a batch is padding, within `times` a budget of cells."""
    order = pack((source.lengths + 1).log2().mul(3).long(), target.lengths).argsort(stable=True)
    sizes = torch.stack([source.lengths, target.lengths]).clamp(min=1)[:, order]
    groups = []
    start = 0
    budget = times * _CELLS_PER_BATCH * growth(order.device)
    while start < len(order):
        room = budget // int(sizes[:, start].prod()) + 1
        area = sizes[:, start : start + room].cummax(1).values.prod(0)
        fitting = int((area * (positions(len(area), area) + 1) <= budget).sum())
        groups.append(order[start : start + max(fitting, 1)])
        start += len(groups[-1])
    return groups


@dataclass(frozen=True)
class Tables:
    """The probabilities of both directions, laid out for fast look-up."""

    translation: Tensor  # [2, cells]: p(real word) * p(word | given word)
    empty: tuple[Tensor, ...]  # by direction and word: p(empty word) * p(word | empty word)
    jumps: Tensor  # [2, widths]

    @staticmethod
    def of(translation: Tensor, empty: tuple[Tensor, ...], jumps: Tensor, null: float) -> "Tables":
        cells = torch.cat([translation.clamp(min=FLOOR), translation.new_tensor(_OTHER_CELLS)], 1)
        return Tables(
            cells * (1 - null), tuple(pad(x, (0, 1)).clamp(min=FLOOR) * null for x in empty), jumps
        )


@dataclass(frozen=True)
class Ibm:
    """Models 1 and 2, with the methods of `Trellis`."""

    emit: Tensor  # [given, generated, B]: p(word, link)
    stay: Tensor  # [generated, B]: p(word, no link)
    lengths: Tensor

    def log_likelihood(self) -> Tensor:
        inside = length_mask(self.lengths, len(self.stay)).T
        return ((self.emit.sum(0) + self.stay).log() * inside).sum(0)

    def posteriors(self, with_jumps: bool = True) -> tuple[Tensor, Tensor]:
        return self.emit / (self.emit.sum(0) + self.stay), self.stay.new_zeros(2 * MAX_JUMP + 1)

    def best_path(self) -> Tensor:
        return torch.cat([self.stay[None], self.emit]).max(0).indices.T - 1


Model = Ibm | Trellis


def _cell_keys(source: Ragged, target: Ragged) -> tuple[Tensor, Tensor, Tensor]:
    """The sides as [I, B] and [J, B], and each cell's key [I, J, B]; negative in the padding."""
    rows, columns = (side.long().padded(-1).T.contiguous() for side in (source, target))
    return rows.clamp(min=0), columns.clamp(min=0), pack(rows[:, None], columns)


@dataclass(frozen=True)
class AlignmentBatch:
    """B sentence pairs of up to I source and J target words. The batch is the last dimension."""

    words: tuple[Tensor, Tensor]  # source [I, B] and target [J, B]
    lengths: tuple[Tensor, Tensor]
    cells: Tensor  # [I, J, B]: columns of `Tables.translation`
    hinted: Tensor  # indices into the flattened cells
    probs: Tensor  # of those
    factors: Tensor

    @staticmethod
    def _of(
        source: Ragged, target: Ragged, hints: Ragged | None, words: list[Tensor], cells: Tensor
    ) -> "AlignmentBatch":
        hinted = probs = factors = source.values[:0]
        if hints is not None:
            token, position, probs, factors = read_hints(hints)
            column = take(hints.rank, token)
            pair = take(hints.owner, token)
            hinted = (position * cells.shape[1] + column) * len(hints) + pair
        lengths = source.lengths, target.lengths
        return AlignmentBatch((words[0], words[1]), lengths, cells, hinted, probs, factors)

    @staticmethod
    def look_up(
        source: Ragged,
        target: Ragged,
        hints: Ragged | None,
        pairs: KeyIndex,
        known: Sequence[Tensor],
    ) -> "AlignmentBatch":
        """`known` says by side and word whether `pairs` can be trusted to have all its partners."""
        *words, keys = _cell_keys(source, target)
        is_new = [~lookup(side, x, False) for side, x in zip(known, words, strict=True)]
        other = len(pairs) + is_new[0][:, None] + 2 * is_new[1]
        found = pairs.find(keys)
        cells = torch.where(found >= 0, found, other).masked_fill_(keys < 0, len(pairs) + _PADDING)
        return AlignmentBatch._of(source, target, hints, words, cells)

    @staticmethod
    def of_corpus(
        source: Ragged, target: Ragged, hints: Ragged | None, groups: Sequence[Tensor]
    ) -> tuple[list["AlignmentBatch"], Tensor]:
        """This rank's batches, and the sorted keys of all word pairs that meet on any rank."""
        groups = own_share(groups)
        batches = []

        def keys_of(rows: Tensor) -> Tensor:
            keys = _cell_keys(source[rows], target[rows])[2]
            return keys.masked_fill_(keys < 0, _LAST_KEY)

        numbers, keys = number_keys(keys_of, groups, source.values.device)
        keys = keys[keys != _LAST_KEY]
        for rows, cells in zip(groups, numbers, strict=True):
            sides = (source[rows], target[rows])
            own_hints = None if hints is None else hints[rows]
            cells.masked_fill_(cells == len(keys), len(keys) + _PADDING)
            words = [side.long().padded().T.contiguous() for side in sides]
            batches.append(AlignmentBatch._of(*sides, own_hints, words, cells))
        return batches, keys

    def hint_probs(self) -> Tensor:
        """[I, J, B]."""
        table = self.probs.new_zeros(self.cells.numel())
        return table.index_copy_(0, self.hinted, self.probs).view(self.cells.shape)

    def keys_of(self, cells: Tensor) -> Tensor:
        """The word pairs of these indices into the flattened cells."""
        _, columns, size = self.cells.shape
        source = take(self.words[0].flatten(), cells // (columns * size) * size + cells % size)
        return pack(source, take(self.words[1].flatten(), cells % (columns * size)))

    @cached_property
    def _diagonal(self) -> tuple[Tensor, Tensor]:
        """Each side's exp(pull * place): exp(-pull * distance) is the lesser of their ratios."""
        x, y = (
            (_DIAGONAL_PULL * (positions(len(words), words)[:, None] + 0.5) / n.clamp(min=1))
            .clamp(max=9)
            .exp()
            for words, n in zip(self.words, self.lengths, strict=True)
        )
        return x, y

    def models(self, tables: Tables, kind: str) -> list[Model]:
        """Each direction's model of this batch: `ibm1`, `ibm2` or `hmm`."""
        models: list[Model] = []
        if kind == "ibm2":
            x, y = self._diagonal
            closeness = torch.minimum(x[:, None] * y.reciprocal(), x.reciprocal()[:, None] * y)
        for way, (table, empty) in enumerate(zip(tables.translation, tables.empty, strict=True)):
            emit = take(table, self.cells.flatten())
            if len(self.hinted):
                emit[self.hinted] *= self.factors.to(emit)
            emit = emit.view(self.cells.shape).transpose(0, way)
            stay = lookup(empty, self.words[1 - way].clamp(max=len(empty) - 1), 0)
            given = self.lengths[way]
            generated = self.lengths[1 - way]
            if kind == "hmm":
                models.append(Trellis.build(emit, stay, tables.jumps[way], given, generated))
            elif kind == "ibm1":
                models.append(Ibm(emit / given.clamp(min=1), stay, generated))
            else:
                prior = closeness.transpose(0, way) * length_mask(given, len(emit)).T[:, None]
                models.append(Ibm(emit * prior / (prior.sum(0) + 1e-30), stay, generated))
        return models
