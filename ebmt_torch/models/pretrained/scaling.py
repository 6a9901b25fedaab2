"""Scaling an encoder's states, a few of whose dimensions are far larger than the rest."""

import torch
from torch import Tensor, nn

from ebmt_torch.ops.tables import Resizable


class Standardizer(Resizable):
    """Gives each dimension a mean of 0 and a spread of 1."""

    def __init__(self) -> None:
        super().__init__()
        self.centre: Tensor = nn.Buffer(torch.zeros(0))
        self.spread: Tensor = nn.Buffer(torch.zeros(0))

    def fit(self, states: Tensor) -> None:
        """Measure the mean and the spread of these states [N, H]."""
        self.centre = states.mean(0)
        self.spread = states.std(0, correction=0) + 1e-3

    def forward(self, states: Tensor) -> Tensor:
        return (states - self.centre) / self.spread
