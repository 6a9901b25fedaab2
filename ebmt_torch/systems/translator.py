"""A translation system: the foundation, a list of components, and the weights of their features."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import torch
from torch import nn

from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import connect
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.registry import find_component
from ebmt_torch.components.roles import ReadsAnnotations
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.errors import EbmtError, require_count
from ebmt_torch.io.corpus_files import read_terms
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.models.lattice.lattice import Lattice
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.turns import ReadWriteLock
from ebmt_torch.search.decoder import Decoded, with_length
from ebmt_torch.search.scored_forest import ScoredForest
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.systems.config import TranslatorConfig
from ebmt_torch.systems.engine import Engine
from ebmt_torch.systems.explanation import explain
from ebmt_torch.systems.lattices import searched_lattice
from ebmt_torch.systems.lines import decode_lines
from ebmt_torch.systems.weights import starting_final_weights, starting_weights
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.glossary import Glossary
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.sentence import Sentence


class Translator(nn.Module):
    """A whole translation system. `search_weights` find the candidates, and `weights` rank them."""

    def __init__(self, config: TranslatorConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text
        self.foundation = Foundation(config, text)
        components = {
            name: find_component(name)(own, text) for name, own in config.of_component.items()
        }
        connect(components.values())
        self.components = nn.ModuleDict(components)
        self.weights, self.first_pass = starting_weights(config, list(components.values()))
        self.final_pass = starting_final_weights(config, list(components.values()))
        self.lock = ReadWriteLock()  # threads translate together, but wait while the tables change

    @property
    def device(self) -> torch.device:
        return self.weights.weight.device

    @property
    def search_weights(self) -> LogLinear:
        """With one pass, these are `weights`."""
        return self.first_pass or self.weights

    @property
    def passes(self) -> dict[str, LogLinear]:
        """The distinct sets of weights."""
        passes = {"ranking": self.weights, "search": self.first_pass, "final": self.final_pass}
        return {name: weights for name, weights in passes.items() if weights is not None}

    @property
    def engine(self) -> Engine:
        components = cast(dict[str, Component], dict(self.components.items()))
        return Engine(
            self.config,
            self.foundation,
            components,
            self.weights,
            self.search_weights,
            self.final_pass,
        )

    def forward(self, sentences: Sequence[Sentence], k: int = 1) -> Decoded:
        """The k best candidates of each sentence, with features that carry gradients."""
        engine = self.engine
        with self.lock.reading(), engine.filling():
            return engine.decode(engine.batches(sentences), k)

    def translate(self, lines: Sequence[str]) -> list[str]:
        """One line of raw text for each line of raw text."""
        return [best.text for best, *_ in self.nbest(lines, 1)]

    def nbest(self, lines: Sequence[str], n: int) -> list[list[Translation]]:
        """For each line, 1 to n different translations, best first."""
        with self.lock.reading():
            return [line.options for line in decode_lines(self.engine, lines, n)]

    def explain(self, lines: Sequence[str], n: int = 1) -> list[dict[str, Any]]:
        """For each line, its translation with examples, edits, links and features, as JSON data."""
        with self.lock.reading():
            return explain(self.engine, lines, n)

    def add(self, sources: Sequence[str], targets: Sequence[str]) -> None:
        """Learn these pairs at once. They overrule earlier translations of the same sources."""
        with self.lock.writing(), self.engine.filling():
            add_pairs(self.engine, sources, targets, ())

    def forest(self, lines: Sequence[str]) -> ScoredForest:
        """The lattice or forest of each line, for its log partition and marginals."""
        engine = self.engine
        with self.lock.reading():
            forest = engine.forest(engine.batch(self._single_sentences(lines, "forest")))
        labels = with_length(forest.labels)
        features = take(labels.features, forest.label)
        scores = self.search_weights(features, labels.names)
        return ScoredForest(forest.graph, labels.names, features, scores)

    def lattice(self, lines: Sequence[str], edges: int = 500) -> Lattice:
        """Each line's good translations, as the search scores them, with its language models.

        It is made of a line's `edges` best uses of a rule or a word, and any that tie with them.
        """
        require_count(edges=edges)
        with self.lock.reading(), self.engine.filling():
            return searched_lattice(self.engine, self._single_sentences(lines, "lattice"), edges)

    def _single_sentences(self, lines: Sequence[str], purpose: str) -> list[Sentence]:
        require_lines(lines)
        segments = self.engine.segment(lines)
        if not lines or any(len(line) != 1 for line in segments):
            raise EbmtError(f"each line of a {purpose} must be one sentence, and not empty")
        return [line[0] for line in segments]

    def use_glossary(
        self,
        path: str | Path | None,
        encoding: str | None = None,
        columns: Sequence[str | int] = (),
    ) -> None:
        """Enforce the terms of a file of pairs from now on. None enforces none."""
        foundation = self.foundation
        languages = (self.text.source, self.text.target)
        codes = [None if x.code == "und" else x.full_code for x in languages]
        layout = Layout(codes[0], codes[1], list(map(str, columns)))
        terms = read_terms(path, encoding, layout) if path else []
        glossary = Glossary(terms, foundation.source_language, foundation.target_language)
        with self.lock.writing(), torch.no_grad():
            foundation.glossary = glossary
            texts = foundation.glossary.targets
            foundation.target_language.extend(list(map(foundation.phrase, texts)))
            for component in self.engine.components.values():
                component.update(foundation)

    def use_parses(self, path: str | Path, encoding: str | None = None) -> None:
        """Take the parses of sentences that will be translated from a file, not from the parser."""
        self._use_file("parses", path, encoding)

    def use_voices(self, path: str | Path, encoding: str | None = None) -> None:
        """Take the voices of sentences that will be translated from a file of labelled ones."""
        self._use_file("voices", path, encoding)

    def want_voice(self, voice: str | None) -> None:
        """Write Chinese that is `passive`, `potential` or `other`. None leaves it open."""
        if (component := self.engine.find(Voice)) is None:
            raise EbmtError(f"this {self.config.name} model has no voice component")
        with self.lock.writing():
            component.want(voice)

    def _use_file(self, kind: str, path: str | Path, encoding: str | None) -> None:
        readers = self.engine.having(ReadsAnnotations)
        language = self.foundation.source_language
        with self.lock.writing():
            is_used = any(each.use_file(kind, path, encoding, language) for each in readers)
        if not is_used:
            raise EbmtError(f"this {self.config.name} model does not use {kind}")
