"""What a pretrained encoder adds to the voice classifier's logits.

The classifier says whether the main predicate of a Japanese sentence is passive, potential or
other. A `CaseFrame` has that predicate's morphemes as its `root`. The sentence is cut into four
parts around them, and the encoder gives a vector of H numbers, or *state*, for each part, as if it
were a word. A linear layer reads the first three. 彼に叱られた。, "I was scolded by him", is cut
like this:

    彼に (by him)   |   叱ら (scold)   |   れた (passive, past)   |   。
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from ebmt_torch.components.encoding import cached_states
from ebmt_torch.components.voice.classifier import VOICES
from ebmt_torch.components.voice.features import CaseFrame
from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.models.pretrained.scaling import Standardizer
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.sentence import Sentence

_NORM = 3.0  # the input is scaled to about this norm, as it shares a penalty with 0/1 features
_PARTS = 3  # that are read: the text before the predicate, its first morpheme, and its others


def _parts(text: str, frame: CaseFrame) -> Sentence:
    """A sentence of four tokens: the parts that are read, and the text after the predicate."""
    cuts = (0, frame.root[0].start, frame.root[0].end, frame.root[-1].end, len(text))
    parts = [text[start:end] for start, end in pairwise(cuts)]
    return Sentence(words=parts, surfaces=parts, spaced=[False] * len(parts))


class EncodedVoice(Resizable):
    """A linear layer over an encoder's states around the predicate."""

    def __init__(self, encoder: TextEncoder) -> None:
        super().__init__()
        self.encoder = encoder
        self.weight = nn.Parameter(torch.zeros(len(VOICES), 0))
        self.scaled = Standardizer()

    @property
    def config(self) -> object:
        """The encoder's training settings, so that a cached result is redone when they change."""
        return self.encoder.schedule

    def states(
        self, texts: Sequence[str], frames: Sequence[CaseFrame], stages: Stages | None = None
    ) -> Tensor:
        """[N, 3 H]: the states of the parts. With `stages`, they are cached, with no gradient."""
        sentences = list(map(_parts, texts, frames))
        if stages:
            states = cached_states(self.encoder, sentences, stages)
        else:
            states = self.encoder(sentences)
        by_part = states.values.view(len(texts), _PARTS + 1, -1)  # [N, 4, H]
        return by_part[:, :_PARTS].flatten(1).to(self.weight)

    def initialize(self, states: Tensor) -> None:
        """Learn the scale of `states` [N, 3 H], and start with weights of 0."""
        self.scaled.fit(states)
        self.weight = nn.Parameter(states.new_zeros(len(VOICES), states.shape[1]))

    def forward(self, states: Tensor) -> Tensor:
        """[N, 3]: what `states` [N, 3 H] add to the logits of the voices."""
        scale = _NORM / math.sqrt(states.shape[1])
        return linear(self.scaled(states), self.weight) * scale
