"""How much a sentence is like the memory, and so how far the memory is trusted against a network.

The *memory* is the stored sentence pairs. The weights that combine it with a network were tuned on
the development set (dev), and say nothing of a sentence that is unlike that. Such a sentence gets a
*trust* of 0, and is left to the network alone.

A sentence's *familiarity* is the share of its bigrams that the memory's sources have. If the memory
has only "open the file", then "open the door" has 2 of 4: "<s> open" and "open the", but not "the
door" or "door </s>". Trust rises linearly from 0 to 1 between two bounds on the familiarity. A
sentence that is near enough to one stored source always gets full trust.

A `Ragged` holds a row of word ids for each text, end to end in `values`, and `rank` is each word's
position in its row. `pack` makes one key of two ids, and `KeyIndex` is a hash table of such keys.
"""

import torch
from torch import Tensor, nn

from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import KeyIndex, Resizable
from ebmt_torch.text.vocabulary import BOS, EOS

_UNTUNED = (0.5, 0.8)  # the familiarity of no trust and of full trust, until dev has set them
_SHARES = (0.005, 0.08)  # the shares of dev that are to get no trust, and less than full trust
_NARROWEST = 0.1  # the least gap between the two bounds, so that trust never jumps
_TRUSTED_MATCH = 0.5  # an input with a stored source this similar gets full trust


def _pairs(texts: Ragged) -> Ragged:
    """A key for each two neighbouring words of each text. Its start and its end count as words."""
    words = texts.wrap(BOS, EOS)
    keys = pack(words.values.roll(1), words.values)  # of the word before, and this one
    return words.with_values(keys).filter(words.rank > 0)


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
        is_known = self.pairs.find(pairs.values) >= 0
        return pairs.with_values(is_known.long()).sum() / pairs.lengths


class Trust(nn.Module):
    """Turns familiarity into how much the memory counts against the network."""

    def __init__(self) -> None:
        super().__init__()
        self.bounds: Tensor = nn.Buffer(torch.tensor(_UNTUNED))

    def fit(self, familiarity: Tensor) -> None:
        """Set the bounds from the familiarity of each sentence of dev."""
        low, high = familiarity.quantile(familiarity.new_tensor(_SHARES))
        self.bounds = torch.stack([torch.minimum(low, high - _NARROWEST), high])

    def make_whole(self) -> None:
        """Give every sentence full trust, for a network that must never be left alone."""
        self.bounds = self.bounds.new_tensor([-2.0, -1.0])

    def forward(self, familiarity: Tensor, match: Tensor) -> Tensor:
        """The trust, from 0 to 1. `match` is the similarity of each input's nearest example."""
        low, high = self.bounds
        trust: Tensor = ((familiarity - low) / (high - low)).clamp(0, 1)
        return trust.masked_fill(match >= _TRUSTED_MATCH, 1)
