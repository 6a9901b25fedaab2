"""Choosing each word's case from its neighbours, and from how its source word is written.

A word's *shape* is lower, title, upper or mixed case. Its *cue* is the shape of the source word
behind it, plus FIRST if that opens its sentence; or UNLINKED if it has no source word. Most words
just keep their usual shape. For the others, a classifier adds up the weights of hashed features.

Say that "bank" is usually in lower case, but here translates "Banque" in mid-sentence. Its cue is
then title case, which puts it in doubt. Features such as (bank, title cue) and (bank, the word
before) each have a weight for every shape, and their sums may make it "Bank".

Sentences are a `Ragged`: their word ids end to end, where `owner` gives each one's sentence. A
*token* is an index into those. A feature's *key* is its hash, and a `KeyIndex` finds each key's
row, or -1. `take(a, i)` is `a[i]`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ebmt_torch.ops.hashing import hash_columns, scramble
from ebmt_torch.ops.ragged import Ragged, count_each, positions, take, where_true
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable, empty_ids, lookup
from ebmt_torch.text.vocabulary import BOS, EOS
from ebmt_torch.text.writing.case import LOWER, SHAPES

FIRST = len(SHAPES)  # added to the cue of a sentence's first word, whose capital says little
UNLINKED = 2 * len(SHAPES)  # the cue of a word with no source word
_LEAST_SHARE = 0.005  # a word varies if its other shapes are over this share of its usual one
_FAVOUR = 2.0  # the logit that a word's usual shape starts with
_EPOCHS = 4  # of AdaGrad
_TOKENS_PER_STEP = 2048  # of AdaGrad
_RATE = 0.25  # AdaGrad's learning rate


@dataclass(frozen=True)
class CaseContext:
    """Target words, each with the source word behind it and that word's shape."""

    words: Ragged
    source_words: Tensor  # by target token
    cues: Tensor  # by target token

    def features(self, tokens: Tensor, usual: Tensor) -> Tensor:
        """[tokens, F]: the keys of the features of these tokens, which have these usual shapes."""
        # Each sentence gets two markers at each end, so that every word has four neighbours.
        text = self.words.wrap(BOS, EOS).wrap(BOS, EOS).values
        middle = tokens + 4 * take(self.words.owner, tokens) + 2
        far_left = take(text, middle - 2)
        left = take(text, middle - 1)
        word = take(text, middle)
        right = take(text, middle + 1)
        far_right = take(text, middle + 2)
        cue = take(self.cues, tokens)
        previous_cue = take(self.cues.roll(1), tokens)
        source = take(self.source_words, tokens)
        templates = [
            (usual, cue),
            (usual, cue, left),
            (usual, cue, previous_cue),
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
        # Adding its number keeps one template's keys apart from another's.
        keys = [hash_columns(*parts) + number for number, parts in enumerate(templates)]
        return torch.stack(keys, 1)


def _one_hot(shapes: Tensor) -> Tensor:
    """[N, shapes]: true at each one's own shape."""
    return shapes[:, None] == positions(len(SHAPES), shapes)


class CaseModel(Resizable):
    """A maximum-entropy classifier of shapes, for the words whose case is in doubt."""

    def __init__(self) -> None:
        super().__init__()
        self.features = KeyIndex()
        self.weight: Tensor = nn.Buffer(torch.zeros(0, len(SHAPES)))  # row 0 is for no feature
        self.usual: Tensor = empty_ids()  # [V]: each word's commonest shape, or -1
        self.varies: Tensor = empty_ids()  # [V]: 1 for a word that often has another shape too

    def _doubtful(self, text: CaseContext) -> tuple[Tensor, Tensor]:
        """Give the tokens whose case is in doubt, and their usual shapes.

        Those are known words that vary, or whose source word has a capital inside its sentence.
        """
        words = text.words.values
        usual = lookup(self.usual, words, -1)
        is_cued = (text.cues != LOWER) & (text.cues < FIRST)
        varies = lookup(self.varies, words, 0) > 0
        tokens = where_true((usual >= 0) & (is_cued | varies))
        return tokens, take(usual, tokens)

    def _scores(self, rows: Tensor, usual: Tensor) -> Tensor:
        """[N, shapes]: the logits, from each token's rows [N, F] of `weight`."""
        sums: Tensor = take(self.weight, rows.flatten()).unflatten(0, rows.shape).sum(1)
        return sums.add(_one_hot(usual), alpha=_FAVOUR)

    def forward(self, text: CaseContext) -> Tensor:
        """Give each word's shape, or -1 for its usual spelling."""
        tokens, usual = self._doubtful(text)
        rows = self.features.find(text.features(tokens, usual)) + 1  # an unknown one gets row 0
        chosen = self._scores(rows, usual).argmax(1)
        return torch.full_like(text.cues, -1).index_copy_(0, tokens, chosen)

    def fit(self, text: CaseContext, shapes: Tensor, size: int) -> None:
        """Learn from each token's true shape, for a vocabulary of this size.

        `shapes` is -1 where a word's case says nothing, as at the start of a sentence.
        """
        self._count_shapes(text.words.values, shapes, size)
        tokens, usual = self._doubtful(text)
        labelled = where_true(take(shapes, tokens) >= 0)
        tokens = take(tokens, labelled)
        usual = take(usual, labelled)
        labels = take(shapes, tokens)

        keys, key_rows, uses = text.features(tokens, usual).unique(
            return_inverse=True, return_counts=True
        )
        # A feature that was seen once, and with the usual shape, would add little but size.
        is_kept = uses > 1
        is_kept.index_fill_(0, key_rows[labels != usual].flatten(), True)
        self.features.store(keys[is_kept])
        # The kept features have the rows from 1 on, and all dropped ones the row 0.
        rows = take(is_kept.cumsum(0) * is_kept, key_rows.flatten()).view_as(key_rows)
        self._descend(rows, usual, labels)

    def _count_shapes(self, words: Tensor, shapes: Tensor, size: int) -> None:
        """Find each word's usual shape, and whether it varies."""
        labelled = where_true(shapes >= 0)
        cells = take(words, labelled) * len(SHAPES) + take(shapes, labelled)
        counts = count_each(cells, size * len(SHAPES)).view(size, -1)  # [V, shapes]
        usual_count, usual = counts.max(1)
        other_count = counts.sum(1) - usual_count
        self.usual = usual.masked_fill(usual_count == 0, -1)
        self.varies = (other_count > _LEAST_SHARE * usual_count).long()

    def _descend(self, rows: Tensor, usual: Tensor, labels: Tensor) -> None:
        """Minimise the cross-entropy by AdaGrad, which touches only the rows of each step.

        weight -= rate * gradient / sqrt(1 + the sum of its squared gradients so far)
        """
        self.weight = self.weight.new_zeros(len(self.features) + 1, len(SHAPES))
        squares = torch.ones_like(self.weight)
        shuffled = scramble(positions(len(rows), rows)).argsort()  # by a hash, so always alike
        batches = shuffled.split(_TOKENS_PER_STEP)
        for _ in range(_EPOCHS):
            for batch in batches:
                batch_rows = take(rows, batch)
                # The gradient in the logits is the prediction, less the truth.
                errors = self._scores(batch_rows, take(usual, batch)).softmax(1)
                errors -= _one_hot(take(labels, batch)).to(errors)

                used, index_in_used = batch_rows.unique(return_inverse=True)
                errors_by_feature = errors.repeat_interleave(batch_rows.shape[1], 0)
                gradient = segment_sum(errors_by_feature, index_in_used.flatten(), len(used))
                gradient = gradient * (used > 0)[:, None]  # row 0 must stay 0
                squares.index_add_(0, used, gradient.square())
                gradient *= take(squares, used).rsqrt()
                self.weight.index_add_(0, used, gradient, alpha=-_RATE)
