"""A frozen encoder's states for a corpus, through the stage cache."""

from collections.abc import Sequence

import torch

from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.progress import track
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.sentence import Sentence

_SENTENCES_PER_STEP = 256  # whose float32 states are held at once


@torch.no_grad()
def cached_states(encoder: TextEncoder, sentences: Sequence[Sentence], stages: Stages) -> Ragged:
    """A row of states [tokens, H] for each sentence, in float16."""
    with encoder.device:
        states = RaggedTable(torch.half)

    def encode() -> None:
        size = _SENTENCES_PER_STEP * growth(encoder.device)
        starts = track(range(0, len(sentences) or 1, size), "Encoding")
        parts = (encoder(sentences[at : at + size]) for at in starts)
        states.store(Ragged.cat([x.with_values(x.values.clamp(-6e4, 6e4).half()) for x in parts]))

    stages.run("encoder states", states, encode, encoder, [(x.text, x.surfaces) for x in sentences])
    return states.rows
