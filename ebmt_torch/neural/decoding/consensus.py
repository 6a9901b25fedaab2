"""How far a network's own search leans on the drafts, beyond what training has taught it."""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.alone import unguided_texts
from ebmt_torch.neural.evidence.inputs import InputMaker

logger = logging.getLogger(__name__)

_WEIGHTS = 0.0, 0.5, 1.0, 2.0, 4.0  # that are tried; with much more, it only copies the drafts
_MOST_TUNED = 400  # sentences of dev, as each is searched once for each weight


class Consensus(nn.Module):
    """The `consensus_weight` of `add_features`. Drafts that are worse than the network get 0."""

    def __init__(self) -> None:
        super().__init__()
        self.weight: Tensor = nn.Buffer(torch.zeros(()))

    def fit(self, parts: Sequence[DevPart], maker: InputMaker, beam: int) -> None:
        rows = [
            row
            for part in parts
            for row in zip(part.batch.sentences, part.lists(), part.references, strict=True)
        ]
        sentences, lists, references = zip(*rows[:: len(rows) // _MOST_TUNED + 1], strict=True)
        sources, scores = [each.text for each in sentences], {}
        for weight in _WEIGHTS:
            maker.alphabet.network.model.config.ebmt_consensus_weight = weight
            texts = unguided_texts(sentences, lists, maker, beam)
            scores[weight] = parts[0].measure(sources, texts, references)
            logger.info(
                "Consensus weight %g: the network alone scores %.2f", weight, scores[weight]
            )
        self.weight.fill_(max(scores, key=scores.__getitem__))
