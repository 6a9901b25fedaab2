"""What other translations of a batch say about each next subword.

The hybrid's candidates give n-gram posteriors (after Stahlberg et al., 2017), and the examples
give pieces (after Zhang et al., 2018). The second use of an n-gram counts only for the voters that
also have it twice, so no loop pays. Our guide and `ExampleLogitsProcessor` both count here.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.hashing import extend_hash, pack, scramble, unpack
from ebmt_torch.ops.ragged import Ragged, length_mask, positions, take
from ebmt_torch.ops.segments import segment_max, segment_sum
from ebmt_torch.ops.tables import find_sorted

ORDERS = 4  # the longest n-gram, in subwords
START = -1  # stands before an output


@dataclass(frozen=True)
class Voters:
    """The N texts that vote: the hybrid's candidates, and the translations of near examples."""

    texts: Ragged  # of subwords, each with the end token
    sentence: Tensor  # [voters]
    weights: Tensor  # [voters, 2]: as a candidate, and as an example
    sound: Tensor  # [subwords]: whether each translates nothing that the input lacks


def _grams(sentence: Tensor, history: Tensor) -> Tensor:
    """[R, T, ORDERS]: the keys of the contexts of 0 to 3 tokens before each of T + 1 places."""
    before = pad(history, (ORDERS - 1, 0), value=START)
    keys = [scramble(sentence)[:, None].expand(-1, history.shape[1] + 1)]
    for back in range(1, ORDERS):
        keys.append(extend_hash(keys[-1], before[:, ORDERS - 1 - back :][:, : keys[0].shape[1]]))
    return torch.stack(keys, 2)


class NgramVotes:
    """Looks up the votes for the n-grams that each next subword would complete."""

    def __init__(self, voters: Voters, sentences: int) -> None:
        texts = voters.texts
        ids = texts.padded(START)
        inside = length_mask(texts.lengths, texts.width)
        keys = extend_hash(_grams(voters.sentence, ids)[:, :-1], ids[:, :, None])  # [N, T, ORDERS]
        ordered, order = keys.transpose(1, 2).contiguous().sort(stable=True)
        uses = positions(texts.width, ids) - torch.searchsorted(ordered, ordered)
        uses = torch.empty_like(uses).scatter_(2, order, uses).transpose(1, 2)  # of earlier places
        stale = pad(texts.with_values(~voters.sound).padded().long(), (ORDERS, 0)).cumsum(1)
        is_sound = torch.stack(
            [stale[:, ORDERS:] == stale[:, ORDERS - n : -n] for n in range(1, ORDERS + 1)], 2
        )
        self._keys, member = extend_hash(keys, uses)[inside].flatten().unique(return_inverse=True)
        weights = take(voters.weights, texts.owner).repeat_interleave(ORDERS, 0)
        posteriors = segment_sum(weights[:, 0], member, len(self._keys))
        pieces = segment_max(weights[:, 1] * is_sound[inside].flatten(), member, len(self._keys))
        self._values = pad(torch.stack([posteriors, pieces], 1), (0, 0, 1, 0))
        owner, token = unpack(pack(take(voters.sentence, texts.owner), texts.values).unique())
        self.tokens = Ragged.from_owners(token, owner, sentences).padded(START)  # [S, G]

    def __call__(
        self, sentence: Tensor, history: Tensor, lengths: Tensor, tokens: Tensor
    ) -> Tensor:
        """[R, C, 2 * ORDERS], for `tokens` [R, C] after the first `lengths` of `history`."""
        contexts = _grams(sentence, history)
        own = contexts[positions(len(lengths), lengths), lengths]
        keys = extend_hash(own[:, None], tokens[:, :, None])
        written = extend_hash(contexts[:, :-1], history[:, :, None])
        written = written.masked_fill(~length_mask(lengths, history.shape[1])[:, :, None], 0)
        ordered = written.transpose(1, 2).sort(2).values.contiguous()  # [R, ORDERS, T]
        asked = keys.transpose(1, 2).contiguous()
        uses = torch.searchsorted(ordered, asked, right=True) - torch.searchsorted(ordered, asked)
        rows = find_sorted(self._keys, extend_hash(keys, uses.transpose(1, 2)).flatten()) + 1
        return take(self._values, rows).view(*tokens.shape, -1)
