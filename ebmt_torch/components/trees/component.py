"""Tree fragments as options of a chart, and the parses that they need."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.chart.component import Chart
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import ReadsAnnotations
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.components.trees.fragments import FIELD, FragmentTable, Trees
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
    return [text.removeprefix(CONTINUATION).replace(" ", "") or text for text in sentence.surfaces]


def _key(words: Sequence[str]) -> str:
    return "".join(words).replace("’", "'")  # cleaning straightens it only inside a word


def _as_written(sentence: Sentence) -> str:
    return "".join(" " * x + t for x, t in zip(sentence.spaced, _tokens(sentence), strict=True))


@register("trees")
class TreeFragments(Component, ReadsAnnotations):
    """Offers tree-string correspondences (Liu, Li, Liu and Wang, 2012, §4.3).

    `given` holds trees from files, by their text without spaces. It is not saved.
    """

    Config = TreesConfig
    thread_safe = inference_safe = runs_own_stages = True
    chart = Needs(Chart)
    weights: Mapping[str, float] = {
        "fragments": 0.0,
        "tree_match": 0.4,
        "slot_heads": 0.5,
        "context_similarity": 0.8,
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
        if path := training.take_parses():
            self._read_parses(path, training.data.encoding, foundation.source_language)
        if self.config.optional and self.config.parser == "auto" and not self.can_parse:
            logger.info("No tree fragments: the spaCy pipeline %s is not installed", self.parser)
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
        return options if self.is_idle else options + self(batch.ids, batch.sentences)

    def nodes(self, sentences: Sequence[Sentence], device: torch.device) -> Ragged:
        """As `Trees` holds them. A sentence with no tree gets none, and backs off to phrases."""
        if not self.can_parse:
            raise EbmtError(
                f"this model needs parses, and {self.parser} is not installed; run `pip install "
                f"'ebmt-torch[trees]' && python -m spacy download {self.parser}`, or give a file "
                "of parses"
            )
        tokens = list(map(_tokens, sentences))
        texts = list(map(_key, tokens))
        missing = {t: s for t, s in zip(texts, sentences, strict=True) if t not in self.given}
        trees = dict.fromkeys(missing, Tree([], []))
        if missing and pipelines.is_installed(self.parser):
            parses = pipelines.parse(
                self.parser, [_as_written(s).strip() for s in missing.values()], ""
            )
            trees = dict(zip(missing, map(from_dependencies, parses), strict=True))
        elif missing:
            shown = _as_written(next(iter(missing.values())))[:60]
            logger.warning("No parse was given for %d sentences, such as %r", len(missing), shown)
        rows = [
            [
                ((start * FIELD + end) * FIELD + head) * FIELD + text_key(label) % FIELD
                for start, end, head, label in nodes_over(self.given.get(text) or trees[text], row)
            ]
            for text, row in zip(texts, tokens, strict=True)
        ]
        return Ragged.from_lists(rows, device)

    def forward(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Options:
        """Any row of phrases may fill a slot, so a node without a fragment is still covered."""
        trees = Trees(inputs, self.nodes(sentences, inputs.values.device))
        matches = self.table.match(inputs, _WIDEST, lambda *span: trees.find(*span) >= 0)
        options, rule = numbered_rule_options(inputs, matches, self.table)
        slots = options.spans[:, 1:]
        in_source_order = slots[:, 0, 1] <= slots[:, 1, 0].masked_fill(slots[:, 1, 1] == 0, FIELD)
        spans = torch.where(
            in_source_order[:, None, None], options.spans, options.spans[:, [0, 2, 1]]
        )
        scores = self.table.compare(
            take(rule, options.label), trees.traits(options.sentence, spans)
        )
        labels = options.labels[options.label].with_features(fragments=1, **scores)
        return replace(options, label=positions(len(labels), rule), labels=labels).with_loose_gaps()
