"""What the decoder asks of a model whose score depends on neighbouring words, such as an LM."""

from typing import Protocol

from torch import Tensor

from ebmt_torch.ops.ragged import Ragged


class StateScorer(Protocol):
    """Scores phrases of target words, and what changes when two of them are put side by side.

    A *state* is a row of S integers that holds all that a phrase's neighbours can depend on: for
    an n-gram model, its first and last n - 1 words (Chiang, 2007, §5.3). Hypotheses with equal
    states are recombined. The state of the empty phrase is all 0.
    """

    def score(self, phrases: Ragged) -> tuple[Tensor, Tensor]:
        """The scores [P] and states [P, S] of rows of word ids, each on its own."""

    def join(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """For C pairs of states: the change in score [C], and the state [C, S] of the whole."""
