"""`Translator`, the module that a user calls. It holds all that is learned.

It has three parts. The `Foundation` is the tokenisers, the stored sentence pairs and their word
alignment. Each *component*, such as the rules or the language model, offers ways to translate
parts of an input, or scores translations by named features. A `LogLinear` has a weight for each
feature. The methods here leave the work to an `Engine`, which goes through these steps:

1. The components' offers are joined into a *forest*, a graph that holds all translations. Each
   of its *edges* is one use of a rule, such as "X tea" -> "X 茶", and has that rule's features.
2. A beam search finds the best candidates in the forest, by `search_weights`.
3. The candidates get the features that need a whole sentence, and `weights` rank them.
4. If there is a neural network, it adds candidates of its own, and `final_pass` ranks them all.

`forest` stops after step 1, `lattice` after step 2 and `forward` after step 3. `translate` and
`nbest` go all the way, from raw text to raw text.
"""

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
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.sentence import Sentence


def _known_code(language: LanguageConfig) -> str | None:
    """Gives a language's code, such as "pt-BR", or None if the language is undetermined."""
    return None if language.code == "und" else language.full_code


class Translator(nn.Module):
    """A whole translation system, as `ebmt_torch.train` and `ebmt_torch.load` give it.

    A translation's score is the sum of its features times their weights (Och and Ney, 2002).
    `search_weights` find the candidates, and `weights` rank them.

    >>> import ebmt_torch
    >>> pairs = [("I like tea", "Ich mag Tee"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> model.add(["I have 2 cats"], ["Ich habe 2 Katzen"])
    >>> model.translate(["I have 30 cats"])
    ['Ich habe 30 Katzen']
    """

    def __init__(self, config: TranslatorConfig, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text
        self.foundation = Foundation(config, text)
        by_name = {}
        for name, component_config in config.of_component.items():
            component_class = find_component(name)
            by_name[name] = component_class(component_config, text)
        components = list(by_name.values())
        connect(components)  # gives each component the others that it works with
        self.components = nn.ModuleDict(by_name)
        # `first_pass` is None unless the search has its own weights, and `final_pass` unless a
        # component, such as a network, makes a final pass.
        self.weights, self.first_pass = starting_weights(config, components)
        self.final_pass = starting_final_weights(config, components)
        self.lock = ReadWriteLock()  # threads translate together, but wait while the tables change

    @property
    def device(self) -> torch.device:
        return self.weights.weight.device

    @property
    def search_weights(self) -> LogLinear:
        """The weights that the search uses. With one pass, these are `weights`."""
        return self.weights if self.first_pass is None else self.first_pass

    @property
    def passes(self) -> dict[str, LogLinear]:
        """The distinct sets of weights, by the name of their pass."""
        passes = {"ranking": self.weights, "search": self.first_pass, "final": self.final_pass}
        return {name: weights for name, weights in passes.items() if weights is not None}

    @property
    def engine(self) -> Engine:
        """A new engine that runs these components with these weights."""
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
        """Gives the k best candidates of each sentence, with features that carry gradients."""
        engine = self.engine
        with self.lock.reading(), engine.sized_for_gpu():
            return engine.decode(engine.batches(sentences), k)

    def translate(self, lines: Sequence[str]) -> list[str]:
        """Translates each line of raw text into one line of raw text."""
        return [translations[0].text for translations in self.nbest(lines, 1)]

    def nbest(self, lines: Sequence[str], n: int) -> list[list[Translation]]:
        """Gives 1 to n different translations of each line, best first."""
        with self.lock.reading():
            return [line.options for line in decode_lines(self.engine, lines, n)]

    def explain(self, lines: Sequence[str], n: int = 1) -> list[dict[str, Any]]:
        """Gives each line's translation with examples, edits, links and features, as JSON data."""
        with self.lock.reading():
            return explain(self.engine, lines, n)

    def add(self, sources: Sequence[str], targets: Sequence[str]) -> None:
        """Learns these pairs at once. They overrule earlier translations of the same sources."""
        with self.lock.writing(), self.engine.sized_for_gpu():
            add_pairs(self.engine, sources, targets, ())

    def forest(self, lines: Sequence[str]) -> ScoredForest:
        """Gives the graph of all translations of each line, for its log partition and marginals."""
        engine = self.engine
        with self.lock.reading():
            sentences = self._single_sentences(lines, "forest")
            forest = engine.forest(engine.batch(sentences))
        # Edges that use one rule share a label, which has its features. One more counts its words.
        labels = with_length(forest.labels)
        features = take(labels.features, forest.label)  # [edges, features]
        scores = self.search_weights(features, labels.names)
        return ScoredForest(forest.graph, labels.names, features, scores)

    def lattice(self, lines: Sequence[str], edges: int = 500) -> Lattice:
        """Gives each line's good translations, scored as in the search, with its language models.

        It is made of a line's `edges` best uses of a rule or a word, and any that tie with them.
        """
        require_count(edges=edges)
        with self.lock.reading(), self.engine.sized_for_gpu():
            sentences = self._single_sentences(lines, "lattice")
            return searched_lattice(self.engine, sentences, edges)

    def _single_sentences(self, lines: Sequence[str], purpose: str) -> list[Sentence]:
        """Tokenises lines that must be one sentence each. `purpose` is for the error message."""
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
        """Enforces the terms of a file of pairs from now on. A path of None enforces none.

        `columns` names or numbers the two columns to read, if the file has more.
        """
        foundation = self.foundation
        column_names = [str(column) for column in columns]
        layout = Layout(_known_code(self.text.source), _known_code(self.text.target), column_names)
        terms = read_terms(path, encoding, layout) if path else []
        glossary = Glossary(terms, foundation.source_language, foundation.target_language)
        with self.lock.writing(), torch.no_grad():
            foundation.glossary = glossary
            # The search can only write the words of the target's vocabulary.
            phrases = [foundation.phrase(text) for text in glossary.targets]
            foundation.target_language.extend(phrases)
            for component in self.engine.components.values():
                component.update(foundation)

    def use_parses(self, path: str | Path, encoding: str | None = None) -> None:
        """Takes the parses of coming inputs from a file, and not from the parser."""
        self._use_file("parses", path, encoding)

    def use_voices(self, path: str | Path, encoding: str | None = None) -> None:
        """Takes the grammatical voices of coming inputs from a file of labelled sentences."""
        self._use_file("voices", path, encoding)

    def want_voice(self, voice: str | None) -> None:
        """For Japanese to Chinese: asks for the grammatical voice of the translations.

        It is `passive` ("is eaten"), `potential` ("can eat") or `other`. None leaves it open.
        """
        component = self.engine.find(Voice)
        if component is None:
            raise EbmtError(f"this {self.config.name} model has no voice component")
        with self.lock.writing():
            component.want(voice)

    def _use_file(self, kind: str, path: str | Path, encoding: str | None) -> None:
        """Offers a file of "parses" or "voices" to the components, until one takes it."""
        readers = self.engine.having(ReadsAnnotations)
        language = self.foundation.source_language
        with self.lock.writing():
            is_used = any(reader.use_file(kind, path, encoding, language) for reader in readers)
        if not is_used:
            raise EbmtError(f"this {self.config.name} model does not use {kind}")
