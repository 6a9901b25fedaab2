"""Choosing a setting of a network's own beam search, by its score on dev.

*Dev* is the development set, and a `DevPart` is one batch of it, with its references and the
`measure` that scores translations. The *hybrid* is our non-neural system. Some networks read its
translations as *drafts*, which `part.lists()` gives.
"""

import logging
from collections.abc import Callable, Sequence

from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.alone import UnguidedInputs
from ebmt_torch.neural.evidence.inputs import InputMaker

logger = logging.getLogger(__name__)


class DevSearch:
    """Up to `most` evenly spaced sentences of dev, as a network's `inputs`."""

    def __init__(self, parts: Sequence[DevPart], maker: InputMaker, most: int) -> None:
        sentences = [sentence for part in parts for sentence in part.batch.sentences]
        references = [texts for part in parts for texts in part.references]
        if maker.needs_drafts:  # drafts are slow to make, so they are made only if needed
            lists = [translations for part in parts for translations in part.lists()]
        else:
            lists = [[] for _ in sentences]
        kept = slice(None, None, len(sentences) // most + 1)
        self.inputs = UnguidedInputs(sentences[kept], lists[kept], maker)
        self._sources = [sentence.text for sentence in sentences[kept]]
        self._references = references[kept]
        self._measure = parts[0].measure

    def best(
        self, title: str, values: Sequence[float], translate: Callable[[float], list[str]]
    ) -> float:
        """The value with which `translate` scores most. The first wins a tie."""
        scores = {}
        for value in values:
            scores[value] = self._measure(self._sources, translate(value), self._references)
            logger.info("%s %g: the network alone scores %.2f", title, value, scores[value])
        return max(scores, key=scores.__getitem__)
