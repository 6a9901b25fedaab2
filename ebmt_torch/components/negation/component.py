"""A translation should negate just if its source does."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.negation.words import negation_pattern
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.tables import empty_ids, lookup
from ebmt_torch.text.bitext import TextConfig


@register("negation")
class Negation(Component):
    """Penalises a translation that adds a negation, or that loses the source's."""

    thread_safe = inference_safe = runs_own_stages = True
    weights: Mapping[str, float] = {"new_negations": -2.0}
    candidate_weights: Mapping[str, float] = {"lost_negations": -3.0}

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__(config, text)
        self.negates: Tensor = empty_ids()  # by target word; empty if a language is not known
        self._sure, self._possible = (negation_pattern(text.source.code, x) for x in (False, True))
        self._target = negation_pattern(text.target.code)

    def fit(self, training: TrainingSet) -> None:
        self.update(training.foundation)

    def update(self, foundation: Foundation) -> None:
        if self._sure and self._target:
            words = foundation.target_language.vocabulary.words[len(self.negates) :]
            new = self.negates.new_tensor([bool(self._target.fullmatch(x)) for x in words])
            self.negates = torch.cat([self.negates, new])

    def _sources_with(self, pattern: re.Pattern[str], batch: Batch) -> Tensor:
        found = [any(map(pattern.fullmatch, each.words)) for each in batch.sentences]
        return self.negates.new_tensor(found)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        if not (self._possible and len(self.negates)):
            return {}
        is_allowed = take(self._sources_with(self._possible, batch), sentence)
        return {"new_negations": (lookup(self.negates, word, 0) * (1 - is_allowed)).float()}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if not (self._sure and len(self.negates)):
            return {}
        ids = candidates.ids
        is_needed = self._sources_with(self._sure, batch)
        counts = ids.with_values(lookup(self.negates, ids.values, 0)).sum()
        return {"lost_negations": (take(is_needed, candidates.sentence) * (counts == 0)).float()}
