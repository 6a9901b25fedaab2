"""Hierarchical translation in which Chinese relative clauses go through head transducers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.search.options import Options
from ebmt_torch.systems.clause_feature import CLAUSE_WEIGHTS, ClauseFeature, ClauseFeatureConfig
from ebmt_torch.systems.hiero import HieroConfig, HieroTranslator
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.sentence import Sentence


@dataclass
class TransducerConfig(HieroConfig):
    name: str = "transducer"
    clauses: ClauseFeatureConfig = field(default_factory=ClauseFeatureConfig)


class TransducerTranslator(HieroTranslator):
    config: TransducerConfig
    own_weights: ClassVar = HieroTranslator.own_weights | CLAUSE_WEIGHTS

    def __init__(self, config: TransducerConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        has_clauses = text.source.code == "zh" and config.clauses.mode != "off"
        self.clauses = ClauseFeature(config.clauses) if has_clauses else None

    def options(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Options:
        options = super().options(inputs, sentences)
        if self.clauses is None:
            return options
        return self.clauses.forward(
            inputs,
            sentences,
            options,
            self.lexicon,
            lambda x: self.search_weights(x.features, x.names),
        )
