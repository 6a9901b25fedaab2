"""Tree fragments as options of a chart, and the parses that they need."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import nn

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.extraction import RuleConfig
from ebmt_torch.models.fragments import FIELD, FragmentTable, Trees
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.search.chart import with_loose_gaps
from ebmt_torch.search.options import Options, numbered_rule_options
from ebmt_torch.text import pipelines
from ebmt_torch.text.files import read_lines
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.language import Language
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.trees import Tree, from_dependencies, nodes_over, read_trees

logger = logging.getLogger(__name__)

TREE_WEIGHTS = {"fragments": 0.0, "tree_match": 0.4, "slot_heads": 0.5, "context_similarity": 0.8}
_WIDEST = 64


@dataclass
class TreeFeatureConfig:
    parser: str = "auto"  # a spaCy package; auto is the language's small one, and off is no trees
    rules: RuleConfig = field(
        default_factory=lambda: RuleConfig(max_span=30, max_symbols=8, max_phrase=8, max_target=12)
    )


def _tokens(sentence: Sentence) -> list[str]:
    return [text.removeprefix(CONTINUATION).replace(" ", "") or text for text in sentence.surfaces]


def _key(words: Sequence[str]) -> str:
    return "".join(words).replace("’", "'")  # cleaning straightens it only inside a word


def _as_written(sentence: Sentence) -> str:
    return "".join(" " * x + t for x, t in zip(sentence.spaced, _tokens(sentence), strict=True))


class TreeFeature(nn.Module):
    """`given` holds trees from files, by their text without spaces. It is not saved."""

    def __init__(self, config: TreeFeatureConfig, language: str) -> None:
        super().__init__()
        self.config = config
        self.table = FragmentTable(config.rules)
        self.given: dict[str, Tree] = {}
        genre = "web" if language in ("en", "zh") else "news"
        self.parser = f"{language}_core_{genre}_sm" if config.parser == "auto" else config.parser

    @property
    def can_parse(self) -> bool:
        return bool(self.given) or pipelines.is_installed(self.parser)

    def use_parses(self, path: str | Path, encoding: str | None, language: Language) -> None:
        for words, nodes in read_trees(read_lines(path, encoding), str(path)):
            cleaned = [language.clean(word).replace(" ", "") for word in words]
            self.given[_key(cleaned)] = Tree(cleaned, nodes)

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
        return with_loose_gaps(
            Options(options.sentence, options.spans, positions(len(labels), rule), labels)
        )
