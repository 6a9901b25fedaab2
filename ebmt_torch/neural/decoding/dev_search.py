"""Choosing a setting of a network's own beam search, by its score on dev."""

import logging
from collections.abc import Callable, Sequence

from ebmt_torch.components.roles import DevPart
from ebmt_torch.neural.decoding.alone import unguided_texts
from ebmt_torch.neural.evidence.inputs import InputMaker

logger = logging.getLogger(__name__)


class DevSearch:
    """Up to `most` evenly spaced sentences of dev, as each is searched once for each value."""

    def __init__(self, parts: Sequence[DevPart], maker: InputMaker, beam: int, most: int) -> None:
        self.maker = maker
        self.beam = beam
        self.measure = parts[0].measure
        rows = []
        for part in parts:
            sentences = part.batch.sentences
            # Drafts cost a search by the hybrid.
            lists = part.lists() if maker.needs_drafts else [[] for _ in sentences]
            rows += list(zip(sentences, lists, part.references, strict=True))
        kept = rows[:: len(rows) // most + 1]
        self.sentences, self.lists, self.references = zip(*kept, strict=True)

    def best(self, title: str, values: Sequence[float], use: Callable[[float], None]) -> float:
        """`use` gives the network a value. The first wins a tie."""
        sources = [sentence.text for sentence in self.sentences]
        scores = {}
        for value in values:
            use(value)
            texts = unguided_texts(self.sentences, self.lists, self.maker, self.beam)
            scores[value] = self.measure(sources, texts, self.references)
            logger.info("%s %g: the network alone scores %.2f", title, value, scores[value])
        return max(scores, key=scores.__getitem__)
