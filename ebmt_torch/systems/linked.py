"""Word links of finished translations, to carry tags and emphasis over to them."""

from collections.abc import Sequence

from ebmt_torch.catalogues.messages.marks import Mark
from ebmt_torch.catalogues.messages.projection import with_marks
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.text.sentence import Sentence


class LinkedTexts:
    """Pairs of a source and its translation, with their word links."""

    def __init__(self, foundation: Foundation, pairs: Sequence[tuple[Sentence, str]]) -> None:
        """Aligns all the pairs of a source and a translation at once."""
        targets = [foundation.target_language.tokenize_all(text) for _, text in pairs]
        links = foundation.links([source for source, _ in pairs], targets) if pairs else []
        keys = ((id(source), text) for source, text in pairs)
        self._found = dict(zip(keys, zip(targets, links, strict=True), strict=True))

    def with_marks(
        self, marks: Sequence[Mark], whole: str, sources: Sequence[Sentence], texts: Sequence[str]
    ) -> str:
        """`whole` is the `texts` joined, each the translation of one of the `sources`."""
        targets = []
        links = list[tuple[int, int]]()
        before = 0
        written = 0
        for source, text in zip(sources, texts, strict=True):
            target, own = self._found[id(source), text]
            targets.append(target)
            links += [(i + before, j + written) for i, j in own]
            before = before + len(source)
            written = written + len(target)
        return with_marks(whole, marks, Sentence.cat(sources), Sentence.cat(targets), links)
