"""How much a sentence is like the memory. The weights say nothing of one that is unlike dev."""

import torch
from torch import Tensor, nn

from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import KeyIndex, Resizable
from ebmt_torch.text.vocabulary import BOS, EOS

_UNTUNED = 0.5, 0.8  # the familiarity of no trust and of full trust, until dev has set them
_SHARES = (0.005, 0.08)  # of dev, that gets no trust, and that gets less than full trust
_NARROWEST = 0.1  # between those two bounds, so that trust never jumps
_TRUSTED_MATCH = 0.5  # so near an example restores full trust


def _pairs(texts: Ragged) -> Ragged:
    text = texts.wrap(BOS, EOS)
    return text.with_values(pack(text.values.roll(1), text.values)).filter(text.rank > 0)


class Familiarity(Resizable):
    """Measures how much an input is like the memory, by its pairs of neighbouring words."""

    def __init__(self) -> None:
        super().__init__()
        self.pairs = KeyIndex()  # of neighbouring source words

    def fit(self, sources: Ragged) -> None:
        self.pairs.store(_pairs(sources).values.unique())

    def forward(self, inputs: Ragged) -> Tensor:
        """The share of each input's pairs of words that the memory has."""
        pairs = _pairs(inputs)
        return pairs.with_values((self.pairs.find(pairs.values) >= 0).long()).sum() / pairs.lengths


class Trust(nn.Module):
    """Turns familiarity into how much the memory counts against the network."""

    def __init__(self) -> None:
        super().__init__()
        self.bounds: Tensor = nn.Buffer(torch.tensor(_UNTUNED))

    def fit(self, familiarity: Tensor) -> None:
        low, high = familiarity.quantile(familiarity.new_tensor(_SHARES))
        self.bounds = torch.stack([torch.minimum(low, high - _NARROWEST), high])

    def make_whole(self) -> None:
        """For a network that must never be left alone."""
        self.bounds = self.bounds.new_tensor([-2.0, -1.0])

    def forward(self, familiarity: Tensor, match: Tensor) -> Tensor:
        """From 0, where the network is left alone, to 1."""
        low, high = self.bounds
        trust: Tensor = ((familiarity - low) / (high - low)).clamp(0, 1)
        return trust.masked_fill(match >= _TRUSTED_MATCH, 1)
