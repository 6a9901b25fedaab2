"""Random choices for training that depend on the pair and the step, and on nothing else.

Training may be spread over several processes, or *ranks*. If each drew from a generator of its own,
the result would depend on which rank has which pair. So a draw here is a hash of the pair's seed,
of the word's position, and of a name for its purpose.

A `Ragged` is a flat tensor of `values` that is cut into rows, one for each sentence pair. There,
`owner` is each value's row, and `rank` means its position in the row. `scramble` hashes integers,
and `take(a, i)` is `a[i]`.
"""

from dataclasses import dataclass

from torch import Tensor

from ebmt_torch.ops.hashing import scramble
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.text.keys import text_key

_BITS = 24  # of a draw; float32 holds that many exactly


@dataclass(frozen=True)
class PairNoise:
    """The dropout and other random choices for a batch of B pairs, from a seed for each."""

    seeds: Tensor  # [B]
    masks: Tensor  # [M, D]: dropout masks to choose from

    def _draws(self, seeds: Tensor, position: Tensor, purpose: str) -> Tensor:
        """Give whole numbers below 2 ** _BITS."""
        hashes = scramble(seeds + position + (text_key(purpose) >> 1))
        return (hashes >> 32) & ((1 << _BITS) - 1)  # the high bits are the better mixed

    def probs(self, rows: Ragged, purpose: str) -> Tensor:
        """Give a number in [0, 1) for each value of the B rows."""
        draws = self._draws(take(self.seeds, rows.owner), rows.rank, purpose)
        return draws / (1 << _BITS)

    def dropout(self, vectors: Tensor, purpose: str) -> Tensor:
        """Multiply each of the vectors [B, L, D] by one of the masks."""
        draws = self._draws(self.seeds[:, None], positions(vectors.shape[1], vectors), purpose)
        masks = take(self.masks, draws.flatten() % len(self.masks))
        return vectors * masks.view_as(vectors)
