"""What a pretrained encoder adds to the voice classifier's logits.

The sentence is cut into four parts around its main predicate, and the encoder gives one state for
each, as if they were words. A linear layer reads the first three.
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

_NORM = 3.0  # of a scaled input, beside sparse features of 1 each under the same penalty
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
        """What a stage that trains this must know, beyond the encoder's states."""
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
