"""What a component is shown while it is trained."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import nn

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.io.data import Data
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.grammar.rule_counts import RuleScorer
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.bitext import Bitext
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.sentence import Sentence


@dataclass
class TrainingSet:
    """The pairs of the corpus that are short enough to learn from.

    As an input of a stage, `bitext` stands for their ids, and `foundation.examples` for their
    ids and links.
    """

    foundation: Foundation
    components: Mapping[str, Any]
    corpus: Corpus
    bitext: Bitext
    aligned: AlignedCorpus
    data: Data
    stages: Stages
    seed: int
    rule_scorers: list[RuleScorer] = field(default_factory=list)  # left here for the rules
    _fitted: set[nn.Module] = field(default_factory=set)
    _parses_taken: bool = False

    @property
    def device(self) -> torch.device:
        return self.foundation.device

    @property
    def sources(self) -> Sequence[str]:
        return self.corpus.sources

    @property
    def targets(self) -> Sequence[str]:
        return self.corpus.targets

    @property
    def source_ids(self) -> Ragged:
        return self.aligned.source

    @property
    def target_ids(self) -> Ragged:
        return self.aligned.target

    @property
    def target_vocabulary(self) -> Sequence[str]:
        return self.foundation.target_language.vocabulary.words

    @cached_property
    def source_sentences(self) -> list[Sentence]:
        return list(map(self.foundation.source_language.tokenize, self.sources))

    @cached_property
    def target_text(self) -> Ragged:
        """The targets, and then `data.monolingual`."""
        language, limit = self.foundation.target_language, self.foundation.config.max_length
        lines = self.data.lines(self.data.config.monolingual)
        pieces = [piece for line in lines for piece in language.tokenize(line).split(limit)]
        return Ragged.cat([self.target_ids, language.encode(pieces)])

    def take_parses(self) -> str | None:
        """`data.parses`, for the first component that asks: a file holds one kind of parse."""
        taken, self._parses_taken = self._parses_taken, True
        return None if taken else self.data.config.parses

    def fit(self, component: Any) -> None:
        """Train a component, unless that is done. One may ask this for another that it needs."""
        if component in self._fitted:
            return
        self._fitted.add(component)
        torch.manual_seed(self.seed)
        if not component.is_one_stage:
            component.fit(self)
            return
        inputs = self.corpus, self.foundation.examples, self.seed
        with torch.enable_grad():
            self.stages.run(component.name, component, lambda: component.fit(self), *inputs)
