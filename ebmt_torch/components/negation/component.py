"""The component `negation`: a translation should negate just if its source does.

Negating words are known from a list for each language. During the search, such a target word costs
something unless the source may call for it, as "not" does and "useless" may. After the search, each
*candidate*, or whole translation, costs something if its source surely negates and it does not. So
"Je ne sais pas" is penalised for "I know", and "Je sais" for "I do not know".
"""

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
    # `new_negations` counts negating words where the source has none.
    weights: Mapping[str, float] = {"new_negations": -2.0}
    # `lost_negations` is whether the source's negation is lost.
    candidate_weights: Mapping[str, float] = {"lost_negations": -3.0}

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__(config, text)
        self.negates: Tensor = empty_ids()  # by target word; empty if a language is not known
        self._surely_negates = negation_pattern(text.source.code)
        self._may_negate = negation_pattern(text.source.code, with_implied=True)
        self._target_negates = negation_pattern(text.target.code)

    def fit(self, training: TrainingSet) -> None:
        self.update(training.foundation)

    def update(self, foundation: Foundation) -> None:
        """Mark which of the target words that are new since the last call negate."""
        if self._surely_negates is None or self._target_negates is None:
            return
        new_words = foundation.target_language.vocabulary.words[len(self.negates) :]
        flags = [bool(self._target_negates.fullmatch(word)) for word in new_words]
        self.negates = torch.cat([self.negates, self.negates.new_tensor(flags)])

    def _sources_with(self, pattern: re.Pattern[str], batch: Batch) -> Tensor:
        """Give 1 for each input that has a word of this pattern, and else 0."""
        flags = []
        for sentence in batch.sentences:
            flags.append(any(pattern.fullmatch(word) for word in sentence.words))
        return self.negates.new_tensor(flags)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        if self._may_negate is None or not len(self.negates):
            return {}
        is_allowed = take(self._sources_with(self._may_negate, batch), sentence)
        negates = lookup(self.negates, word, 0)
        return {"new_negations": (negates * (1 - is_allowed)).float()}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if self._surely_negates is None or not len(self.negates):
            return {}
        ids = candidates.ids
        is_needed = take(self._sources_with(self._surely_negates, batch), candidates.sentence)
        negation_counts = ids.with_values(lookup(self.negates, ids.values, 0)).sum()
        return {"lost_negations": (is_needed * (negation_counts == 0)).float()}
