"""What the decoder asks of a model whose score depends on neighbouring words, such as an LM."""

from typing import Protocol

from torch import Tensor

from ebmt_torch.ops.ragged import Ragged


class StateScorer(Protocol):
    """A state is a row of integers that says all about a piece of output that its neighbours can
    depend on. The state of the empty piece is all 0."""

    def pieces(self, tokens: Ragged) -> tuple[Tensor, Tensor]:
        """The scores [P] and states [P, S] of rows of output tokens, each on its own."""

    def join(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The change in score [C] from putting two pieces side by side, and the state [C, S]."""
