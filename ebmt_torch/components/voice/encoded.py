"""What a pretrained encoder adds to the voice classifier's logits."""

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
_PARTS = 3  # the words before the predicate, its first, and the rest


def _parts(text: str, frame: CaseFrame) -> Sentence:
    cuts = 0, frame.root[0].start, frame.root[0].end, frame.root[-1].end, len(text)
    parts = [text[start:end] for start, end in pairwise(cuts)]
    return Sentence(parts, parts, [False] * len(parts))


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
        """[N, 3 H]. With `stages`, they are cached and have no gradient."""
        sentences = list(map(_parts, texts, frames))
        found = (
            cached_states(self.encoder, sentences, stages) if stages else self.encoder(sentences)
        )
        values: Tensor = found.values
        return values.view(len(texts), _PARTS + 1, -1)[:, :_PARTS].flatten(1).to(self.weight)

    def initialize(self, states: Tensor) -> None:
        self.scaled.fit(states)
        self.weight = nn.Parameter(states.new_zeros(len(VOICES), states.shape[1]))

    def forward(self, states: Tensor) -> Tensor:
        return linear(self.scaled(states), self.weight) * (_NORM / math.sqrt(states.shape[1]))
