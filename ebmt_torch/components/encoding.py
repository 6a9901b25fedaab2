"""Runs a frozen pretrained encoder over a corpus, and caches the vector that it gives each token.

`stages.run(name, module, action, *inputs)` calls `action` to train the module, or loads the result
from a cache if the inputs are unchanged. A `Ragged` is a flat tensor of `values` that is cut into
rows, here one for each sentence, and a `RaggedTable` is a module that holds one.
"""

from collections.abc import Sequence

import torch

from ebmt_torch.models.pretrained.encoder import TextEncoder
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.progress import track
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.sentence import Sentence

_SENTENCES_PER_STEP = 256  # whose float32 states are held at once
_LARGEST_STATE = 6e4  # float16 overflows just above this


@torch.no_grad()
def cached_states(encoder: TextEncoder, sentences: Sequence[Sentence], stages: Stages) -> Ragged:
    """A row of states [tokens, H] for each sentence, in float16."""
    with encoder.device:
        states = RaggedTable(torch.half)

    def in_half_precision(rows: Ragged) -> Ragged:
        return rows.with_values(rows.values.clamp(-_LARGEST_STATE, _LARGEST_STATE).half())

    def encode() -> None:
        size = _SENTENCES_PER_STEP * gpu_batch_factor(encoder.device)
        starts = range(0, max(len(sentences), 1), size)  # one step even for none, to get H
        parts = []
        for start in track(starts, "Encoding"):
            parts.append(in_half_precision(encoder(sentences[start : start + size])))
        all_rows = Ragged.cat(parts)
        del parts  # they are as large as the corpus
        states.store(all_rows)

    texts = [(sentence.text, sentence.surfaces) for sentence in sentences]
    stages.run("encoder states", states, encode, encoder, texts)
    return states.rows
