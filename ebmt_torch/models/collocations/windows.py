"""Where two words stand near each other, and the association measures that count such places."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, where_true
from ebmt_torch.ops.tables import find_sorted

WINDOW = 4  # the farthest that a word counts as near another, to either side


@dataclass(frozen=True)
class Meetings:
    """M places where a sentence has both words of a pair."""

    pair: Tensor  # [M]
    sentence: Tensor  # [M]
    token: Tensor  # [M]: where the first word stands, among those of all the sentences
    distance: Tensor  # [M]: the second word's position, less the first's


def meetings_of(pairs: Tensor, sentences: Ragged) -> Meetings:
    """Find where a sentence has both words of a pair, at any distance.

    `pairs` [N, 2] are distinct, and have the lower id first.

    >>> meetings_of(torch.tensor([[5, 6]]), Ragged.from_lists([[5, 6], [6, 9, 5]])).distance
    tensor([ 1, -2])
    """
    keys, order = pack(pairs[:, 0], pairs[:, 1]).sort()
    tokens = where_true(torch.isin(sentences.values, pairs))  # no other word can be in a meeting
    word = sentences.values[tokens]
    sentence = sentences.owner[tokens]
    parts = [tokens.new_zeros(4, 0)]
    for step in range(1, sentences.width):  # pairs each of those tokens with the `step`th after it
        left = where_true(sentence[:-step] == sentence[step:])
        right = left + step
        lower = word[left].minimum(word[right])
        higher = word[left].maximum(word[right])
        row = find_sorted(keys, pack(lower, higher))
        distance = (tokens[right] - tokens[left]) * (word[right] - word[left]).sign()
        first = torch.where(distance > 0, tokens[left], tokens[right])
        is_wanted = row >= 0
        parts.append(torch.stack([order[row], sentence[left], first, distance])[:, is_wanted])
    pair, sentence, token, distance = torch.cat(parts, 1)
    return Meetings(pair, sentence, token, distance)


def association(together: Tensor, first: Tensor, second: Tensor, total: int) -> dict[str, Tensor]:
    """Give PMI, log-likelihood (Dunning, 1993) and logDice (Rychlý, 2008), for N pairs.

    `together` [N] counts their meetings within WINDOW, `first` and `second` [N] the uses of their
    words, and `total` all words. A table for each pair shares out the 2 * WINDOW places around
    every word into four cells: with both words, only the first, only the second, and neither. A
    cell's expected count is what it would have if the words were independent.

        PMI            = log2(observed / expected), in the first cell
        log-likelihood = 2 * the sum over the cells of observed * log(observed / expected)
        logDice        = 14 + log2(2 * together / (first + second))
    """
    together = together.double()
    first = first.double()
    second = second.double()
    places = 2 * WINDOW
    near_first = places * first
    near_second = places * second
    everywhere = places * total
    observed = torch.stack(
        [
            together,
            near_first - together,
            near_second - together,
            everywhere - near_first - near_second + together,
        ]
    )
    expected = torch.stack(
        [
            near_first * near_second,
            near_first * (everywhere - near_second),
            (everywhere - near_first) * near_second,
            (everywhere - near_first) * (everywhere - near_second),
        ]
    ).div(everywhere)
    return {
        "PMI": (together / expected[0]).log2(),
        "log-likelihood": 2 * torch.xlogy(observed, observed / expected).sum(0),
        "logDice": 14 + (2 * together / (first + second)).log2(),
    }
