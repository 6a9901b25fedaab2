"""Scoring the n-grams that arise where two pieces of a translation meet.

With m one less than the model's order, a piece's state is 2m + 1 numbers: the rows of its first
1 to m words, those of its last 1 to m words, and its length, counted up to m. Words that the model
does not have as an n-gram can be part of no longer one, and get the row 0. So pieces that no
neighbour can tell apart have equal states, and the n-grams across a boundary take one lookup.
"""

import torch
from torch import Tensor

from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.ops.hashing import hash_shift
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.ops.tables import lookup
from ebmt_torch.text.vocabulary import BOS


def _layout(reach: int, pairs: list[tuple[int, int]], first: int, second: int) -> list[int]:
    """Where the joined state comes from, for pieces of these lengths.

    The sources are, in a row: the two states, the n-grams across the boundary, and 0 to m.
    """
    width = 2 * reach + 1
    over = {pair: 2 * width + at for at, pair in enumerate(pairs)}
    sizes = range(1, reach + 1)
    left = [
        n - 1 if n <= first else over[first, n - first] if first else width + n - 1 for n in sizes
    ]
    right = [
        width + reach + n - 1
        if n <= second
        else over[n - second, second]
        if second
        else reach + n - 1
        for n in sizes
    ]
    return [*left, *right, 2 * width + len(pairs) + min(first + second, reach)]


class LmScorer:
    """An n-gram model as a `StateScorer`. `spellings` rewrites each word as its own tokens."""

    def __init__(self, model: NgramModel, spellings: Ragged | None = None) -> None:
        self.model = model
        self.spellings = spellings
        reach = model.order - 1
        as_ids = model.ngrams.keys.new_tensor
        self._reach = reach
        lengths = range(reach + 1)
        # An n-gram across a boundary is the last a words before it, and the first b after it.
        pairs = [(a, b) for a in lengths[1:] for b in lengths[1 : reach + 2 - a]]
        self._ends = as_ids([reach + a - 1 for a, _ in pairs] + [2 * reach + b for _, b in pairs])
        self._shifts = hash_shift(as_ids([b for _, b in pairs]))[:, None]
        self._layouts = as_ids(
            [_layout(reach, pairs, a, b) for a in lengths for b in lengths]
        ).T.contiguous()
        self._numbers = as_ids(list(lengths))[:, None]
        self._signs = model.weight.new_tensor([1] * 2 * reach + [-1] * reach)[:, None]

    def score(self, phrases: Ragged) -> tuple[Tensor, Tensor]:
        """The scores [P] and states [P, S] of rows of word ids, each on its own."""
        model = self.model
        words = phrases
        if self.spellings is not None:
            words = words.substitute(self.spellings)
        rows = model.rows(words)
        size = len(words.values)
        sums = words.with_values(take(model.weight, rows.view(-1)).view_as(rows).sum(0)).sum()
        extra = self._numbers[:-1]  # the words of an n-gram after its first
        last = torch.stack(
            [words.offsets[:-1] + extra, (words.offsets[1:] - 1).expand(len(extra), -1)]
        )
        left, right = lookup(rows.view(-1), last + extra * size, 0) * (extra < words.lengths)
        # Nothing can come before <s>, so pieces that start with it need not differ on the left.
        opens = (lookup(words.values, words.offsets[:-1], 0) == BOS) & (words.lengths > 0)
        length = words.lengths.clamp(max=self._reach).masked_fill(opens, self._reach)
        # The back-off weights in `sums` are owed only once another word follows.
        scores = sums - lookup(model.log_backoff, right, 0).sum(0)
        return scores, torch.cat([left * ~opens, right, length[None]]).T.contiguous()

    def join(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The change in score [C] from putting two pieces side by side, and the state [C, S]."""
        model = self.model
        reach = self._reach
        count = len(first)
        both = torch.cat([first.T, second.T])  # the pieces go last, where operators vectorise
        ends = take(model.ngrams.keys, take(both, self._ends).view(-1))
        before, after = ends.view(2, len(self._shifts), count).unbind()
        keys = after.addcmul(before, self._shifts).mul_(before.logical_and(after))
        found = model.ngrams.find_or_first(keys.view(-1))
        over = found.view_as(keys)
        _, right, length, _, second_right, second_length = both.split([reach, reach, 1] * 2)
        case = second_length.add(length, alpha=reach + 1).expand(2 * reach + 1, -1)
        sources = torch.cat([both, over, self._numbers.expand(-1, count)])
        state = sources.gather(0, self._layouts.gather(1, case))
        owed = take(model.log_backoff, torch.cat([right, second_right, state[reach:-1]]).view(-1))
        change = owed.view(3 * reach, count).mul_(self._signs).sum(0)
        return change.add_(take(model.weight, found).view_as(over).sum(0)), state.T
