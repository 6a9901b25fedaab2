"""Random choices that depend on the pair and the step, and not on which rank has the pair."""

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

    def _draws(self, seeds: Tensor, place: Tensor, purpose: str) -> Tensor:
        return (scramble(seeds + place + (text_key(purpose) >> 1)) >> 32) & ((1 << _BITS) - 1)

    def probs(self, rows: Ragged, purpose: str) -> Tensor:
        """A number in [0, 1) for each value."""
        return self._draws(take(self.seeds, rows.owner), rows.rank, purpose) / (1 << _BITS)

    def dropout(self, vectors: Tensor, purpose: str) -> Tensor:
        """For [B, L, D]."""
        draws = self._draws(self.seeds[:, None], positions(vectors.shape[1], vectors), purpose)
        return vectors * take(self.masks, draws.flatten() % len(self.masks)).view_as(vectors)
