"""Scoring the n-grams that arise where two phrases of a translation meet.

Let m, the *reach*, be one less than the model's order. A phrase's *state* is 2m + 1 numbers:

    left[n]  = the model's row of its first n words, for n from 1 to m
    right[n] = the model's row of its last n words
    length   = how many words it has, counted up to m

Words that the model does not have as an n-gram can be part of no longer one, and get the row 0. So
phrases that no neighbour can tell apart have equal states, and the n-grams across a boundary take
one lookup.

A *row* is an n-gram's number in the model's tables. In a trigram model, m is 2. Joining "I like
green" and "tea a lot" makes three new n-grams: "green tea", "like green tea" and "green tea a".
All can be found from the first phrase's `right` and the second's `left`. The joined state has
"I" and "I like" on the left, and "lot" and "a lot" on the right.

A phrase scores the sum of `NgramModel.weight` over its n-grams. Those weights include each n-gram's
back-off weight, which is not owed until another word follows. So, with owed(A) the sum of the
back-off weights of A's `right`:

    score(A)   = the weights of A's n-grams - owed(A)
    score(A B) = score(A) + score(B) + the weights across the boundary
                 + owed(A) + owed(B) - owed(A B)

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, a letter is a size that varies from call to call, and `_` one that does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.growth import is_bound_by_launches
from ebmt_torch.ops.hashing import hash_shift
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.tables import cuckoo_rows, lookup
from ebmt_torch.text.vocabulary import BOS


class _Crossing(NamedTuple):
    """The shape of an n-gram across a boundary."""

    before: int  # how many of the first phrase's last words it has
    after: int  # how many of the second phrase's first words it has


def _crossings(reach: int) -> list[_Crossing]:
    """List every shape of up to `reach` + 1 words."""
    crossings = []
    for before in range(1, reach + 1):
        for after in range(1, reach + 2 - before):
            crossings.append(_Crossing(before, after))
    return crossings


def _layout(
    reach: int, crossings: list[_Crossing], first_length: int, second_length: int
) -> list[int]:
    """Say where each number of the joined state is copied from, for phrases of these lengths.

    The result has indices into this row: the first state, the second state, the rows of the
    `crossings`, and the numbers 0 to `reach`.
    """
    state_size = 2 * reach + 1
    first_left = 0
    first_right = reach
    second_left = state_size
    second_right = state_size + reach
    across = {crossing: 2 * state_size + index for index, crossing in enumerate(crossings)}
    numbers = 2 * state_size + len(crossings)

    left = []
    right = []
    for size in range(1, reach + 1):
        if size <= first_length:
            left.append(first_left + size - 1)
        elif first_length > 0:
            left.append(across[_Crossing(first_length, size - first_length)])
        else:
            left.append(second_left + size - 1)

        if size <= second_length:
            right.append(second_right + size - 1)
        elif second_length > 0:
            right.append(across[_Crossing(size - second_length, second_length)])
        else:
            right.append(first_right + size - 1)
    length = numbers + min(first_length + second_length, reach)
    return [*left, *right, length]


@fused(
    simd=False,
    first="C _",
    second="C _",
    slots="H",
    keys="K",
    halves="_",
    shifts="_ _",
    layouts="_ _",
)
def _joined_rows(
    first: Tensor,
    second: Tensor,
    slots: Tensor,
    keys: Tensor,
    halves: Tensor,
    shifts: Tensor,
    layouts: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The decoder's innermost step: join C pairs of states, in a model with these hash tables.

    Gives the joined states [C, S], the rows of the n-grams across the boundary [crossings, C], and
    the `right` of the first, the second and the joined states [3m, C].
    """
    reach = first.shape[1] // 2
    both = torch.cat([first.T, second.T])  # [2S, C]: operators vectorise along the last
    _, first_right, first_length, _, second_right, second_length = both.split(
        [reach, reach, 1, reach, reach, 1]
    )

    # hash(before + after) = hash(before) * shift + hash(after). If the model lacks a half, its
    # hash is 0. The key is then made 0 too, and finds row 0, which has no weight.
    half_rows = take(both, halves)
    before, after = take(keys, half_rows.view(-1)).view_as(half_rows).chunk(2)
    wanted = (before * shifts + after) * ((before != 0) & (after != 0))
    across = cuckoo_rows(slots, keys, wanted.view(-1)).clamp(min=0).view_as(wanted)

    # The two lengths choose a layout, which says what to copy into the joined state.
    layout = (first_length * (reach + 1) + second_length).expand(2 * reach + 1, -1)
    numbers = positions(reach + 1, both)[:, None].expand(-1, both.shape[1])
    state = torch.cat([both, across, numbers]).gather(0, layouts.gather(1, layout))
    rights = torch.cat([first_right, second_right, state[reach:-1]])
    return state.T.contiguous(), across, rights


class LmScorer:
    """An n-gram model as the decoder needs it: it scores phrases, and joins them by their states.

    `spellings` has a row of tokens for each word, for a model of smaller units such as characters.
    """

    def __init__(self, model: NgramModel, spellings: Ragged | None = None) -> None:
        self.model = model
        self.spellings = spellings
        reach = model.order - 1
        self._reach = reach
        as_ids = model.ngrams.keys.new_tensor
        crossings = _crossings(reach)

        # Where each crossing's two halves are, in the two states laid end to end.
        in_first_right = [reach + crossing.before - 1 for crossing in crossings]
        in_second_left = [2 * reach + crossing.after for crossing in crossings]
        self._halves = as_ids(in_first_right + in_second_left)
        self._shifts = hash_shift(as_ids([crossing.after for crossing in crossings]))[:, None]

        lengths = range(reach + 1)
        layouts = []
        for first_length in lengths:
            for second_length in lengths:
                layouts.append(_layout(reach, crossings, first_length, second_length))
        self._layouts = as_ids(layouts).T.contiguous()  # [S, pairs of lengths]
        self._numbers = as_ids(list(lengths))[:, None]
        # The signs of owed(A) + owed(B) - owed(A B).
        self._signs = model.weight.new_tensor([1] * (2 * reach) + [-1] * reach)[:, None]

    def score(self, phrases: Ragged) -> tuple[Tensor, Tensor]:
        """Give the scores [P] and states [P, S] of rows of word ids, each on its own."""
        model = self.model
        words = phrases
        if self.spellings is not None:
            words = words.substitute(self.spellings)
        rows = model.rows(words)  # [order, tokens]: the n-grams that end at each token
        token_weights = take(model.weight, rows.view(-1)).view_as(rows).sum(0)
        weights = words.with_values(token_weights).sum()
        del token_weights

        # The first n words end at a phrase's nth token, and the last n at its last.
        extra_words = self._numbers[:-1]  # [m, 1]: n - 1
        first_token = words.offsets[:-1]
        last_token = words.offsets[1:] - 1
        ends = torch.stack([first_token + extra_words, last_token.expand(len(extra_words), -1)])
        cells = ends + extra_words * len(words.values)  # in the flattened `rows`
        del ends, last_token
        left, right = lookup(rows.view(-1), cells, 0) * (extra_words < words.lengths)  # [m, P]

        # Nothing can come before <s>, so phrases that start with it need not differ on the left.
        opens_sentence = (lookup(words.values, first_token, 0) == BOS) & (words.lengths > 0)
        length = words.lengths.clamp(max=self._reach).masked_fill(opens_sentence, self._reach)
        owed = lookup(model.log_backoff, right, 0).sum(0)
        states = torch.cat([left * ~opens_sentence, right, length[None]])
        return weights - owed, states.T.contiguous()

    def join(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Put C pairs of phrases side by side, given their states [C, S].

        Gives the change in score [C], and the joined states [C, S].
        """
        if is_bound_by_launches(first.device):  # to wait for a list of rows would cost more
            return self._join(first, second)
        # Mostly one phrase is empty. Its state is all 0, so the sum is the other's, at no change.
        real = where_true(first[:, -1] * second[:, -1])
        real_change, real_state = self._join(take(first, real), take(second, real))
        change = real_change.new_zeros(len(first)).index_copy_(0, real, real_change)
        return change, (first + second).index_copy_(0, real, real_state)

    def _join(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        model = self.model
        ngrams = model.ngrams
        state, across, rights = _joined_rows(
            first, second, ngrams.slots, ngrams.keys, self._halves, self._shifts, self._layouts
        )
        owed = take(model.log_backoff, rights.view(-1)).view_as(rights)
        weights = take(model.weight, across.view(-1)).view_as(across)
        return (owed * self._signs).sum(0) + weights.sum(0), state
