"""Scoring the n-grams that arise where two pieces of a translation meet.

A piece's state is three numbers, after Heafield et al. (2011):
  left    its longest prefix that is an n-gram of the model, shorter than the model's order;
          only the scores of these words can still change
  right   the context that it leaves for the next word
  closed  whether it has more words than `left` holds
The empty piece is (0, 0, 0).
"""

import torch
from torch import Tensor

from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.text.vocabulary import BOS, within


class LmScorer:
    """`spellings`, if given, rewrites each word as the model's own tokens."""

    def __init__(self, model: NgramModel, spellings: Ragged | None = None) -> None:
        self.model, self.spellings = model, spellings
        self._order = model.order
        self._prefixes = model.prefixes().flatten()
        self._last_word = unpack(model.ngrams.keys)[1]
        self._depth = model.depth.long()
        self._size = int((self._depth == 1).sum())
        rows = positions(len(model.depth), model.depth)
        self._context = torch.where(self._depth == self._order, model.suffix, rows)

    def pieces(self, tokens: Ragged) -> tuple[Tensor, Tensor]:
        """The scores [P] and states [P, 3] of rows of output tokens, each on its own."""
        words = tokens.with_values(unpack(tokens.values)[1])
        if self.spellings is not None:
            words = words.substitute(self.spellings)
        words = words.with_values(within(words.values, self._size))
        scores = self.model.log_prob.new_zeros(len(words))
        left, right = torch.zeros_like(words.lengths), torch.zeros_like(words.lengths)
        rows, done = where_true(words.lengths > 0), 0
        while len(rows):
            word = take(words.values, take(words.offsets, rows) + done)
            score, matched = self.model.step(take(right, rows), word)
            done += 1
            scores.index_add_(0, rows, score)
            right.index_copy_(0, rows, take(self._context, matched))
            if done < self._order:
                whole = take(self._depth, matched) == done
                left.index_copy_(0, rows, torch.where(whole, matched, take(left, rows)))
            rows = rows[take(words.lengths, rows) > done]
        closed = words.lengths > take(self._depth, left)
        return scores, self._anchored(left, right, closed)

    def _anchored(self, left: Tensor, right: Tensor, closed: Tensor) -> Tensor:
        """Nothing can come before <s>, so pieces that start with it need not differ on the left."""
        opening = take(self._prefixes, left * self._order) == BOS + 1
        return torch.stack([left.masked_fill(opening, 0), right, closed | opening], 1)

    def join(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The change in score [C] from putting two pieces side by side, and the state [C, 3]."""
        left, context, closed = first.T.contiguous().clone()
        prefix, right, has_more = second.T.contiguous().clone()
        length = take(self._depth, prefix)
        change = self.model.log_prob.new_zeros(len(left))
        # An empty piece on either side leaves the other as it is.
        left = torch.where((context == 0) & (closed == 0), prefix, left)
        right = torch.where((length == 0) & (has_more == 0), context, right)

        rows, done = where_true((context > 0) & (length > 0)), 0
        context = take(context, rows)
        while len(rows):
            alone = take(self._prefixes, take(prefix, rows) * self._order + done).long()
            score, matched = self.model.step(context, take(self._last_word, alone))
            change.index_add_(0, rows, score - take(self.model.log_prob, alone))
            done += 1
            depth, known = take(self._depth, matched), take(left, rows)
            extends = (depth == take(self._depth, known) + 1) & (depth < self._order)
            extends &= take(closed, rows) == 0
            left.index_copy_(0, rows, torch.where(extends, matched, known))
            closed.index_copy_(0, rows, (~extends).long())

            # Once the context no longer reaches into the first piece, nothing else changes.
            context = take(self._context, matched)
            reaches = take(self._depth, context) > done
            exhausted = take(length, rows) == done
            ending = where_true(reaches & exhausted)
            self._finish(take(rows, ending), take(context, ending), done, has_more, right, change)
            going = where_true(reaches & ~exhausted)
            rows, context = take(rows, going), take(context, going)
        return change, torch.stack([left, right, closed | has_more], 1)

    def _finish(
        self,
        rows: Tensor,
        context: Tensor,
        length: int,
        has_more: Tensor,
        right: Tensor,
        change: Tensor,
    ) -> None:
        """The longer context is the new right state, or else the next word backs off from it."""
        more = take(has_more, rows) > 0
        right.index_copy_(0, rows, torch.where(more, take(right, rows), context))
        for _ in range(self._order - 1 - length):
            pays = more & (take(self._depth, context) > length)
            change.index_add_(0, rows, take(self.model.log_backoff, context) * pays)
            context = take(self.model.suffix, context)
