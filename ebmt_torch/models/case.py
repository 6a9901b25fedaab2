"""Choosing each word's case from its neighbours, and from how its source word is written."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ebmt_torch.ops.hashing import hash_columns, scramble
from ebmt_torch.ops.ragged import Ragged, positions, take, tally_of, where_true
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, empty_ids, lookup
from ebmt_torch.text.vocabulary import BOS, EOS
from ebmt_torch.text.writing.case import LOWER, SHAPES

FIRST = len(SHAPES)
UNLINKED = 2 * len(SHAPES)
_LEAST_SHARE = 0.005  # of a word's uses that must be in another case for it to be in doubt
_FAVOUR = 2.0  # the logit that a word's usual shape starts with
_EPOCHS = 4  # of AdaGrad
_TOKENS_PER_STEP = 2048  # of AdaGrad
_RATE = 0.25  # AdaGrad's learning rate


@dataclass(frozen=True)
class CaseContext:
    """Target words, each with the source word behind it and that word's shape."""

    words: Ragged
    source_words: Tensor
    cues: Tensor

    def features(self, at: Tensor, usual: Tensor) -> Tensor:
        """[len(at), F] keys."""
        text = self.words.wrap(BOS, EOS).wrap(BOS, EOS)
        place = at + 4 * take(self.words.owner, at) + 2
        far_left, left, word, right, far_right = (
            take(text.values, place + x) for x in range(-2, 3)
        )
        cue = take(self.cues, at)
        source = take(self.source_words, at)
        columns = [
            (usual, cue),
            (usual, cue, left),
            (usual, cue, take(self.cues.roll(1), at)),
            (word,),
            (word, cue),
            (word, cue, source),
            (word, left),
            (word, cue, left),
            (word, right),
            (word, left, right),
            (word, left, far_left),
            (word, right, far_right),
        ]
        return torch.stack([hash_columns(*x) + n for n, x in enumerate(columns)], 1)


class CaseModel(Resizable):
    """A maximum-entropy classifier of shapes, for the words whose case is in doubt."""

    def __init__(self) -> None:
        super().__init__()
        self.features = KeyIndex()
        self.weight: Tensor = nn.Buffer(torch.zeros(0, len(SHAPES)))  # row 0 is for no feature
        self.usual: Tensor = empty_ids()  # [V]: each word's commonest shape
        self.varies: Tensor = empty_ids()  # [V]

    def _doubtful(self, text: CaseContext) -> tuple[Tensor, Tensor]:
        """Where those words are, and their usual shapes."""
        words = text.words.values
        usual = lookup(self.usual, words, -1)
        is_cued = (text.cues != LOWER) & (text.cues < FIRST)
        at = where_true((usual >= 0) & (is_cued | (lookup(self.varies, words, 0) > 0)))
        return at, take(usual, at)

    def _scores(self, rows: Tensor, usual: Tensor) -> Tensor:
        sums: Tensor = take(self.weight, rows.flatten()).unflatten(0, rows.shape).sum(1)
        return sums.add(usual[:, None] == positions(len(SHAPES), usual), alpha=_FAVOUR)

    def forward(self, text: CaseContext) -> Tensor:
        """Each word's shape, or -1 for its usual spelling."""
        at, usual = self._doubtful(text)
        rows = self.features.find(text.features(at, usual)) + 1
        chosen = self._scores(rows, usual).argmax(1)
        return torch.full_like(text.cues, -1).index_copy_(0, at, chosen)

    def fit(self, text: CaseContext, shapes: Tensor, size: int) -> None:
        """`shapes` is -1 where a word's case says nothing, as at the start of a sentence."""
        known = where_true(shapes >= 0)
        cells = take(text.words.values, known) * len(SHAPES) + take(shapes, known)
        counts = tally_of(cells, size * len(SHAPES)).view(size, -1)
        most, usual = counts.max(1)
        self.usual = usual.masked_fill(most == 0, -1)
        self.varies = (counts.sum(1) - most > _LEAST_SHARE * most).long()

        at, usual = self._doubtful(text)
        told = where_true(take(shapes, at) >= 0)
        at = take(at, told)
        usual = take(usual, told)
        keys, rows, uses = text.features(at, usual).unique(return_inverse=True, return_counts=True)
        # A feature that was seen once, and with the usual shape, would add little but size.
        labels = take(shapes, at)
        is_kept = (uses > 1).index_fill_(0, rows[labels != usual].flatten(), True)
        self.features.store(keys[is_kept])
        self._descend(
            take(is_kept.cumsum(0) * is_kept, rows.flatten()).view_as(rows), usual, labels
        )

    def _descend(self, rows: Tensor, usual: Tensor, labels: Tensor) -> None:
        """AdaGrad, which touches only the rows of each step."""
        self.weight = self.weight.new_zeros(len(self.features) + 1, len(SHAPES))
        squares = torch.ones_like(self.weight)
        steps = scramble(positions(len(rows), rows)).argsort().split(_TOKENS_PER_STEP)
        for step in steps * _EPOCHS:
            own = take(rows, step)
            errors = self._scores(own, take(usual, step)).softmax(1)
            errors -= (take(labels, step)[:, None] == positions(len(SHAPES), step)).to(errors)
            used, member = own.unique(return_inverse=True)
            spread = errors.repeat_interleave(own.shape[1], 0)
            gradient = segment_sum(spread, member.flatten(), len(used)) * (used > 0)[:, None]
            squares.index_add_(0, used, gradient.square())
            self.weight.index_add_(0, used, gradient * take(squares, used).rsqrt(), alpha=-_RATE)
