"""The tree-based, "semi-structured" system of Liu, Li, Liu and Wang (2012), §4.3."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.extraction import RuleConfig
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.search.chart import build_chart
from ebmt_torch.search.forest import Forest
from ebmt_torch.search.options import Options
from ebmt_torch.systems.translator import Translator, TranslatorConfig
from ebmt_torch.systems.tree_feature import TREE_WEIGHTS, TreeFeature, TreeFeatureConfig
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.sentence import Sentence


@dataclass
class TreeConfig(TranslatorConfig):
    name: str = "tree"
    translation_selection: bool = True  # eq. 15
    collocate_lexicon: bool = True
    rules: RuleConfig = field(default_factory=lambda: RuleConfig(max_gaps=0))  # the back-off
    trees: TreeFeatureConfig = field(default_factory=TreeFeatureConfig)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trees.parser == "off":
            raise EbmtError("model=tree needs trees; for rules without them, use model=hiero")


class TreeTranslator(Translator):
    config: TreeConfig
    own_weights: ClassVar = {"words": 2.9, "glue": 0.0, "gaps": -0.4, "swaps": 0.0} | TREE_WEIGHTS

    def __init__(self, config: TreeConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.trees = TreeFeature(config.trees, text.source.code)

    def use_parses(self, path: str | Path, encoding: str | None = None) -> None:
        self.trees.use_parses(path, encoding, self.source_language)

    def build_forest(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Forest:
        phrases = self.phrase_options(inputs, self.config.rules.max_phrase)
        return build_chart(inputs, Options.cat([phrases, self.trees(inputs, sentences)]))
