"""Word links of finished translations, to carry tags and emphasis over to them.

A *mark* is a span of the source, such as the words inside <b> and </b>. It is put around the target
words that those source words are linked to.

A *link* (i, j) joins source token i to target token j, and comes from the word aligner in the
translator's `Foundation`. So "a <b>red</b> car" becomes "une voiture <b>rouge</b>" by the link (1,
2). A `Sentence` is a tokenised text.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ebmt_torch.catalogues.messages.marks import Mark
from ebmt_torch.catalogues.messages.projection import with_marks
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.text.sentence import Sentence


class _LinkedTarget(NamedTuple):
    tokens: Sentence
    links: list[tuple[int, int]]  # a source position and a target position


class LinkedTexts:
    """Pairs of a source and its translation, with their word links."""

    def __init__(self, foundation: Foundation, pairs: Sequence[tuple[Sentence, str]]) -> None:
        """Aligns all the pairs at once, which is much faster than one by one."""
        sources = [source for source, _ in pairs]
        targets = [foundation.target_language.tokenize_all(text) for _, text in pairs]
        links = foundation.links(sources, targets) if pairs else []
        # A sentence cannot be hashed, so it is known by its `id`.
        self._targets: dict[tuple[int, str], _LinkedTarget] = {}
        for (source, text), target, pair_links in zip(pairs, targets, links, strict=True):
            self._targets[id(source), text] = _LinkedTarget(target, pair_links)

    def with_marks(
        self, marks: Sequence[Mark], whole: str, sources: Sequence[Sentence], texts: Sequence[str]
    ) -> str:
        """Writes the marks of the joined `sources` into `whole`, which is the `texts` joined.

        Each source and its text must be one of the pairs that were aligned.
        """
        targets = []
        links: list[tuple[int, int]] = []
        source_offset = 0
        target_offset = 0
        for source, text in zip(sources, texts, strict=True):
            target = self._targets[id(source), text]
            targets.append(target.tokens)
            links += [(source_offset + i, target_offset + j) for i, j in target.links]
            source_offset += len(source)
            target_offset += len(target.tokens)
        return with_marks(whole, marks, Sentence.cat(sources), Sentence.cat(targets), links)
