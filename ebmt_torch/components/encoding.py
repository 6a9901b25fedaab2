"""A frozen encoder's states for a corpus, through the stage cache."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.progress import track
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.sentence import Sentence

_SENTENCES_PER_STEP = 256


class _States(Resizable):
    def __init__(self) -> None:
        super().__init__()
        self.values: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.half))


@torch.no_grad()
def cached_states(encoder: TextEncoder, sentences: Sequence[Sentence], stages: Stages) -> Ragged:
    """A row of states [tokens, H] for each sentence, in float16."""
    with encoder.device:
        states = _States()

    def encode() -> None:
        starts = track(range(0, len(sentences) or 1, _SENTENCES_PER_STEP), "Encoding")
        parts = (encoder(sentences[at : at + _SENTENCES_PER_STEP]) for at in starts)
        states.values = torch.cat([x.clamp(-6e4, 6e4).half() for x in parts])

    stages.run("encoder states", states, encode, encoder, [(x.text, x.surfaces) for x in sentences])
    lengths = torch.tensor(list(map(len, sentences)), dtype=torch.long, device=encoder.device)
    return Ragged.from_lengths(states.values, lengths)
