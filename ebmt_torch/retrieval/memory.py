"""The fuzzy search of a translation memory, with no training.

A translation memory is a list of sources with their translations. This file turns their text into
word ids, and leaves the search to an `ExampleIndex`, which ranks the sources by one of four
methods:

    edit          edit distance in words
    collocations  the same, but a word that is bound closely to its sentence costs more to replace
    bm25          the rare words that a source shares with the input
    coverage      what a source shows of the input that those before it have not shown
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import regex
import torch

from ebmt_torch.errors import require_choice, require_count, require_share
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.python_data import rows_of
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.example_index import METHODS, ExampleIndex
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.text.corpus import Corpus, warn_skipped
from ebmt_torch.text.guessing import guess_language
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.lines import require_lines, require_pairs
from ebmt_torch.text.vocabulary import UNK, Vocabulary

# A word, or one character of a script without spaces: `Ouvrir 文件!` has Ouvrir, 文 and 件.
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_TARGET_WORD = regex.compile(rf"[{_UNSPACED}]|[^\W{_UNSPACED}]+")


@dataclass(frozen=True)
class Match:
    """A stored pair that is near an input."""

    source: str
    target: str
    match: float  # 1 - the edit distance in tokens / the longer length
    score: float  # by the method of the search


class _Entry(NamedTuple):
    """A stored pair."""

    source: str
    target: str
    ids: list[int]  # of the source's words


class ExampleMemory:
    """A translation memory: `ExampleIndex` and its four methods, on text and with no training.

    `pairs` are as for `train`. Case is ignored; numbers and markup count as they are written.

    >>> memory = ExampleMemory([("Open the file", "Ouvrir le fichier")], src="en")
    >>> best = memory.search(["Open the old file"], 3)[0][0]
    >>> best.target, best.match
    ('Ouvrir le fichier', 0.75)
    """

    def __init__(
        self,
        pairs: Any = (),
        src: str | None = None,
        tgt: str | None = None,
        device: str | torch.device = "auto",
    ) -> None:
        self._layout = Layout(src, tgt)
        self._device = choose_device(device)
        self._language: Language | None = None
        self._ids = Vocabulary().ids
        self._entries: list[_Entry] = []  # the latest addition comes first, and so wins a tie
        self._index: ExampleIndex | None = None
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
        new = []
        skipped_lines = []
        rows = zip(corpus.line_numbers, corpus.sources, corpus.targets, strict=True)
        for number, source, target in rows:
            words = self._words(source) if target else []
            if words:
                # A new word gets the next id.
                ids = [self._ids.setdefault(word, len(self._ids)) for word in words]
                new.append(_Entry(source, target, ids))
            elif source or target:
                skipped_lines.append(number)
        warn_skipped(corpus.name, skipped_lines, "pairs with an empty side")
        replaced = {entry.source for entry in new}
        self._entries = new + [entry for entry in self._entries if entry.source not in replaced]
        self._index = None  # built by the next search, so that many small additions are cheap

    @torch.no_grad()
    def search(
        self, lines: Sequence[str], k: int = 1, threshold: float = 0.0, method: str = "edit"
    ) -> list[list[Match]]:
        """For each line, its k best pairs, best first.

        A pair that shares no word, or whose `match` is below `threshold`, is left out.
        """
        require_lines(lines)
        require_count(k=k)
        require_share(threshold=threshold)
        require_choice("method", method, METHODS)
        results: list[list[Match]] = [[] for _ in lines]
        if not self._entries:
            return results
        index = self._indexed(with_targets=method == "coverage")
        inputs = Ragged.from_lists([self._encoded(line) for line in lines], self._device)
        scores, rows = index.search(inputs, min(k, len(self)), method=method, threshold=threshold)
        is_found = rows >= 0
        pairs = Neighbours(is_found.nonzero()[:, 0], rows[is_found], scores[is_found])
        matches = pairs.similarity if method == "edit" else index.plain_similarity(inputs, pairs)
        for line, example, match, score in zip(
            pairs.sentence.tolist(),
            pairs.example.tolist(),
            matches.tolist(),
            pairs.similarity.tolist(),
            strict=True,
        ):
            entry = self._entries[example]
            results[line].append(
                Match(entry.source, entry.target, round(match, 6), round(score, 6))
            )
        return results

    def _indexed(self, with_targets: bool) -> ExampleIndex:
        """The index, which is built at the first search that needs it."""
        if self._index is not None and (len(self._index.target) or not with_targets):
            return self._index
        sources = Ragged.from_lists([entry.ids for entry in self._entries], self._device)
        targets = None
        if with_targets:
            vocabulary = Vocabulary()
            target_ids = []
            for entry in self._entries:
                words = _TARGET_WORD.findall(entry.target.lower())
                target_ids.append(vocabulary.learn(words))
            targets = Ragged.from_lists(target_ids, self._device)
        with self._device:
            index = ExampleIndex()
        index.fit(sources, targets=targets)
        self._index = index
        return index

    def _encoded(self, line: str) -> list[int]:
        return [self._ids.get(word, UNK) for word in self._words(line)]

    def _words(self, line: str) -> list[str]:
        assert self._language is not None
        return [surface.lower() for surface in self._language.tokenize_all(line).surfaces]
