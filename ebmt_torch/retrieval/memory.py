"""The fuzzy search of a translation memory, with no training."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ebmt_torch.errors import require_at_least, require_share
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.python_data import rows_of
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.index import SentenceIndex
from ebmt_torch.text.corpus import Corpus, warn_skipped
from ebmt_torch.text.guessing import guess_language
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.lines import require_lines, require_pairs
from ebmt_torch.text.vocabulary import UNK, Vocabulary


@dataclass(frozen=True)
class Match:
    """A stored pair that is near an input."""

    source: str
    target: str
    match: float  # 1 - the edit distance in tokens / the longer length


class ExampleMemory:
    """A translation memory with an exact fuzzy search.

    `pairs` are as for `train`. Case is ignored; numbers and markup count as they are written.
    """

    def __init__(
        self,
        pairs: Any = (),
        src: str | None = None,
        tgt: str | None = None,
        device: str | torch.device = "auto",
    ) -> None:
        self._layout, self._device = Layout(src, tgt), choose_device(device)
        self._language: Language | None = None
        self._ids = Vocabulary().ids
        self._entries: list[tuple[str, str, list[int]]] = []  # the first of equals wins a tie
        self._index: SentenceIndex | None = None
        self.add(pairs)

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, pairs: Any, targets: Sequence[str] | None = None) -> None:
        """Take pairs, or sources and their targets. They replace older pairs of the same source."""
        if targets is not None:
            require_pairs(pairs, targets)
            pairs = list(zip(pairs, targets, strict=True))
        if isinstance(pairs, list | tuple) and not pairs:
            return
        corpus = Corpus.of(rows_of(pairs, "the memory", self._layout))
        if self._language is None:
            code = self._layout.source or corpus.languages[0] or guess_language(corpus.sources)
            self._language = Language(LanguageConfig(code))
        new, lone = [], []
        for number, source, target in zip(
            corpus.line_numbers, corpus.sources, corpus.targets, strict=True
        ):
            if target and (words := self._words(source)):
                new.append(
                    (source, target, [self._ids.setdefault(w, len(self._ids)) for w in words])
                )
            elif source or target:
                lone.append(number)
        warn_skipped(corpus.name, lone, "pairs with an empty side")
        replaced = {source for source, *_ in new}
        self._entries = new + [entry for entry in self._entries if entry[0] not in replaced]
        self._index = None  # built by the next search, so that many small additions are cheap

    def search(self, lines: Sequence[str], k: int = 1, threshold: float = 0.0) -> list[list[Match]]:
        """For each line, its k nearest pairs, best first.

        A pair whose match is 0, or is below `threshold`, is left out.
        """
        require_lines(lines)
        require_at_least(1, k=k)
        require_share(threshold=threshold)
        results: list[list[Match]] = [[] for _ in lines]
        if not self._entries:
            return results
        if self._index is None:
            with self._device:
                index = SentenceIndex()
            index.store(Ragged.from_lists([ids for *_, ids in self._entries], self._device))
            self._index = index
        rows = [[self._ids.get(word, UNK) for word in self._words(line)] for line in lines]
        found = self._index.nearest(Ragged.from_lists(rows, self._device), k, threshold=threshold)
        columns = (x.tolist() for x in (found.sentence, found.example, found.similarity))
        for line, example, similarity in zip(*columns, strict=True):
            source, target, _ = self._entries[example]
            results[line].append(Match(source, target, round(similarity, 6)))
        return results

    def _words(self, line: str) -> list[str]:
        assert self._language is not None
        return [surface.lower() for surface in self._language.tokenize_all(line).surfaces]
