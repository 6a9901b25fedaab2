"""The component `trees`: rules that follow the input's parse tree, and the parses for them.

A *tree fragment* is a rule whose source is a node of a parse tree, and whose gaps, or *slots*, are
nodes below it. From "(VP buys (NP cars))" comes a rule such as "buys X / achète X". It fits "buys
old books" if that is a node of the input's tree, and "old books" is one too. Its features say how
alike the two places are: in the nodes' labels, the slots' head words and the words on either side.

In training, the corpus' sources are parsed and such rules are cut from them. In translation, each
input is parsed, and the rules that fit its tree are offered to the search as *options* for their
spans. Parses come from a spaCy pipeline or from a user's file.
"""

# An option's `spans` [3, 2] are its own and those of its two slots, in target order. Its `label` is
# no tree label, but a row of target words and features. A node is packed into one integer, whose
# digits in base FIELD are its start, end, head and label. A `Ragged` is a flat tensor of `values`
# that is cut into rows, one for each sentence. `stages.run(name, module, action, *inputs)` calls
# `action` to train the module, or loads the result from a cache if the inputs are unchanged.

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.chart.component import Chart
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import ReadsAnnotations
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.components.trees.fragments import FIELD, FragmentTable, Trees, packed_node
from ebmt_torch.components.trees.parses import Tree, from_dependencies, nodes_over, read_trees
from ebmt_torch.errors import EbmtError
from ebmt_torch.io import pipelines
from ebmt_torch.io.files import read_lines
from ebmt_torch.models.grammar.extraction import RuleConfig
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.search.options import Options
from ebmt_torch.search.rule_options import numbered_rule_options
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.language import Language
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

_WIDEST = 64  # words under one fragment, which is as long as a segment gets


@dataclass
class TreesConfig:
    """The keys under `model.trees`."""

    parser: str = "auto"  # a spaCy package; auto is the language's small one, and off is no trees
    optional: bool = False  # go without trees if the parser is off, or is auto and not installed
    rules: RuleConfig = field(
        default_factory=lambda: RuleConfig(max_span=30, max_symbols=8, max_phrase=8, max_target=12)
    )

    def __post_init__(self) -> None:
        if self.parser == "off" and not self.optional:
            raise EbmtError("this model needs trees; for rules without them, use model=hiero")


def _tokens(sentence: Sentence) -> list[str]:
    """Give the tokens as a parser sees them: without spaces, or the mark of a continued word."""
    tokens = []
    for surface in sentence.surfaces:
        bare = surface.removeprefix(CONTINUATION).replace(" ", "")
        tokens.append(bare if bare else surface)
    return tokens


def _key(words: Sequence[str]) -> str:
    """Give the text by which a sentence's tree is found, however it is cut into words."""
    return "".join(words).replace("’", "'")  # cleaning straightens it only inside a word


def _as_written(sentence: Sentence) -> str:
    parts = []
    for is_spaced, token in zip(sentence.spaced, _tokens(sentence), strict=True):
        parts.append(" " + token if is_spaced else token)
    return "".join(parts)


def _in_source_order(spans: Tensor) -> Tensor:
    """Put the two slots of the spans [O, 3, 2], which come in target order, in source order."""
    slots = spans[:, 1:]
    first_end = slots[:, 0, 1]
    has_no_second = slots[:, 1, 1] == 0
    second_start = slots[:, 1, 0].masked_fill(has_no_second, FIELD)  # after every word
    is_in_order = first_end <= second_start
    return torch.where(is_in_order[:, None, None], spans, spans[:, [0, 2, 1]])


@register("trees")
class TreeFragments(Component, ReadsAnnotations):
    """Offers tree-string correspondences (Liu, Li, Liu and Wang, 2012, §4.3).

    `given` holds trees from files, by their text without spaces. It is not saved.
    """

    Config = TreesConfig
    thread_safe = inference_safe = runs_own_stages = True
    chart = Needs(Chart)
    weights: Mapping[str, float] = {
        "fragments": 0.0,  # fragments used
        "tree_match": 0.4,  # minus the labels that differ from where they were cut
        "slot_heads": 0.5,  # the head words of slots that are as they were there
        "context_similarity": 0.8,  # the neighbouring words that are as they were there
    }

    def __init__(self, config: TreesConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.table = FragmentTable(config.rules)
        self.given: dict[str, Tree] = {}
        language = text.source.code
        genre = "web" if language in ("en", "zh") else "news"
        self.parser = f"{language}_core_{genre}_sm" if config.parser == "auto" else config.parser

    @property
    def is_idle(self) -> bool:
        """Whether the system goes without trees: they are optional, and no fragment was cut."""
        return self.config.optional and not len(self.table)

    @property
    def can_parse(self) -> bool:
        return bool(self.given) or pipelines.is_installed(self.parser)

    def use_file(
        self, kind: str, path: str | Path, encoding: str | None, language: Language
    ) -> bool:
        if kind != "parses" or self.is_idle:
            return False
        self._read_parses(path, encoding, language)
        return True

    def _read_parses(self, path: str | Path, encoding: str | None, language: Language) -> None:
        for words, nodes in read_trees(read_lines(path, encoding), str(path)):
            cleaned = [language.clean(word).replace(" ", "") for word in words]
            self.given[_key(cleaned)] = Tree(cleaned, nodes)

    def fit(self, training: TrainingSet) -> None:
        foundation = training.foundation
        stages = training.stages
        if self.config.parser == "off":
            return
        path = training.take_parses()
        if path:
            self._read_parses(path, training.data.encoding, foundation.source_language)
        if self.config.optional and self.config.parser == "auto" and not self.can_parse:
            logger.info(
                "Training goes on without tree fragments, which are optional: "
                "they need the spaCy pipeline %s",
                self.parser,
            )
            return
        with training.device:
            nodes = RaggedTable()

        def parse() -> None:
            nodes.store(self.nodes(training.sample.source_sentences(), training.device))

        def cut() -> None:
            self.table.fit_trees(training.sample.aligned, foundation.lexicon, nodes.rows)

        stages.run(
            "parses", nodes, parse, training.bitext, self.parser, self.given, training.sample_size
        )
        stages.run("fragments", self.table, cut, foundation.examples, nodes)

    def options(self, batch: Batch, options: Options) -> Options:
        if self.is_idle:
            return options
        fragments: Options = self(batch.ids, batch.sentences)
        return options + fragments

    def nodes(self, sentences: Sequence[Sentence], device: torch.device) -> Ragged:
        """Give each sentence's packed nodes. One with no tree gets none, and so uses phrases."""
        if not self.can_parse:
            raise EbmtError(
                f"this model needs parses, and {self.parser} is not installed; run `pip install "
                f"'ebmt-torch[trees]' && python -m spacy download {self.parser}`, or give a file "
                "of parses"
            )
        token_rows = [_tokens(sentence) for sentence in sentences]
        keys = [_key(tokens) for tokens in token_rows]
        missing = {}
        for key, sentence in zip(keys, sentences, strict=True):
            if key not in self.given:
                missing[key] = sentence
        parsed = self._parse(missing)

        rows = []
        for key, tokens in zip(keys, token_rows, strict=True):
            tree = self.given[key] if key in self.given else parsed[key]
            row = []
            for node in nodes_over(tree, tokens):
                label = text_key(node.label) % FIELD
                row.append(packed_node(node.start, node.end, node.head, label))
            rows.append(row)
        return Ragged.from_lists(rows, device)

    def _parse(self, sentences: Mapping[str, Sentence]) -> dict[str, Tree]:
        """Give a tree for each key. They are empty if the parser is not installed."""
        if not sentences:
            return {}
        if not pipelines.is_installed(self.parser):
            first = next(iter(sentences.values()))
            shown = _as_written(first)[:60]
            logger.warning("No parse was given for %d sentences, such as %r", len(sentences), shown)
            return dict.fromkeys(sentences, Tree([], []))
        texts = [_as_written(sentence).strip() for sentence in sentences.values()]
        parses = pipelines.parse(self.parser, texts, "")
        return {key: from_dependencies(parse) for key, parse in zip(sentences, parses, strict=True)}

    def forward(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Options:
        """Make an option for each fragment that fits the tree of an input.

        Any row of phrases may fill a slot, so a node without a fragment is still covered.
        """
        trees = Trees(inputs, self.nodes(sentences, inputs.values.device))
        matches = self.table.match(inputs, _WIDEST, trees.has_node)
        options, rule_of_label = numbered_rule_options(inputs, matches, self.table)
        traits = trees.traits(options.sentence, _in_source_order(options.spans))
        scores = self.table.compare(take(rule_of_label, options.label), traits)
        # The scores depend on where a rule is used, so each option gets a label of its own.
        labels = options.labels[options.label].with_features(fragments=1, **scores)
        options = replace(options, label=positions(len(labels), options.label), labels=labels)
        return options.with_loose_gaps()
