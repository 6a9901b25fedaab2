"""Choosing how far a new network's own search favours long translations."""

import logging
from collections.abc import Sequence

from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.alone import unguided_texts
from ebmt_torch.neural.evidence.inputs import InputMaker

logger = logging.getLogger(__name__)

_PENALTIES = 1.0, 0.6, 1.5, 2.2  # the first wins a tie
_MOST_TUNED = 600  # sentences of dev, as each is searched once for each penalty


def best_length_penalty(parts: Sequence[DevPart], maker: InputMaker, beam: int) -> float:
    """A hypothesis scores its log probability, over its length to this power."""
    rows = [
        row for part in parts for row in zip(part.batch.sentences, part.references, strict=True)
    ]
    sentences, references = zip(*rows[:: len(rows) // _MOST_TUNED + 1], strict=True)
    sources = [sentence.text for sentence in sentences]
    settings = maker.alphabet.network.model.generation_config
    scores = {}
    for penalty in _PENALTIES:
        settings.update(num_beams=max(beam, 2), length_penalty=penalty)  # `generate` sets the beam
        texts = unguided_texts(sentences, [[] for _ in sentences], maker, beam)
        scores[penalty] = parts[0].measure(sources, texts, references)
        logger.info("Length penalty %g: the network alone scores %.2f", penalty, scores[penalty])
    return max(scores, key=scores.__getitem__)
