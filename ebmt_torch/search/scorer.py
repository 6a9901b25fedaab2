"""What the decoder asks of a model whose score depends on neighbouring words, such as an LM."""

from typing import Protocol

from torch import Tensor

from ebmt_torch.ops.ragged import Ragged


class StateScorer(Protocol):
    """A state is three integers that say all about a piece of output that its neighbours can
    depend on. The empty piece has the state (0, 0, 0)."""

    def pieces(self, tokens: Ragged) -> tuple[Tensor, Tensor]:
        """The scores [P] and states [P, 3] of rows of output tokens, each on its own."""

    def join(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The change in score [C] from putting two pieces side by side, and the state [C, 3]."""
