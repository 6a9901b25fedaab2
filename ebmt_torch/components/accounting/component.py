"""Features against a word that is lost, said twice, made up, or put first though it never is."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ebmt_torch.components.accounting.negations import Negations, matching
from ebmt_torch.components.accounting.words import unaccounted
from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.components.negation.words import negation_pattern
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import buckets, count_values, take
from ebmt_torch.ops.tables import lookup
from ebmt_torch.search.options import Options
from ebmt_torch.text.bitext import TextConfig

_CELLS_PER_STEP = 1 << 19  # pairs of a source word and a target word
_COUNTS = "untranslated", "uncaused", "translated_twice", "repeated"
_CLITIC_USES = 200  # a clitic starts a sentence less than once in so many uses


@register("accounting")
class Accounting(Component):
    """Each content word of either side should be accounted for, and only once."""

    thread_safe = inference_safe = runs_own_stages = True
    learning_rates: ClassVar = {}  # `tuning.epochs` leaves it alone
    weights: Mapping[str, float] = {
        "half_negations": -15.0,  # a dev set hardly has one, so this stays much as it starts
        "whole_negations": -2.0,
        "uncaused_negations": -5.0,
    }
    candidate_weights: Mapping[str, float] = {
        "untranslated": -1.0,
        "uncaused": -1.0,
        "translated_twice": -3.0,
        "repeated": -3.0,
        "clitic_first": -4.0,
    }

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__(config, text)
        self.negations = Negations()
        self.is_clitic: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.bool))  # by target word

    def fit(self, training: TrainingSet) -> None:
        sample = training.sample
        foundation = training.foundation
        targets = sample.target_ids
        size = len(training.target_vocabulary)
        uses = count_values(targets.values, size)
        openings = count_values(targets.values[targets.rank == 0], size)
        self.is_clitic = (openings + 1) * _CLITIC_USES < uses

        of_source = negation_pattern(self.text.source.code)
        of_target = negation_pattern(self.text.target.code)
        if of_source and of_target:
            source_words = foundation.source_language.vocabulary.words
            self.negations.source_negates = matching(of_source, source_words, uses)
            self.negations.target_negates = matching(of_target, training.target_vocabulary, uses)
            self.negations.fit(sample.aligned.run(0, len(sample.aligned)))

    def options(self, batch: Batch, options: Options) -> Options:
        return self.negations.mended(batch, options) if len(self.negations.words) else options

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        if not len(self.negations.target_negates):
            return {}
        return {"uncaused_negations": self.negations.uncaused(batch, sentence, word).float()}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        facts = WordFacts(batch.foundation)
        texts = candidates.ids
        sources = batch.ids[candidates.sentence]
        counts = batch.foundation.lexicon.log_probs.new_zeros(len(candidates), len(_COUNTS))
        sizes = torch.maximum(sources.lengths, texts.lengths)
        for rows in buckets(sizes, _CELLS_PER_STEP * growth(batch.device)):
            with torch.no_grad():
                counts[rows] = unaccounted(sources[rows].padded(), texts[rows].padded(), facts)
        # A source that starts in lower case may be a fragment, and start with anything.
        is_whole = sizes.new_tensor([not each.surfaces[0].islower() for each in batch.sentences])
        starts_badly = lookup(self.is_clitic, texts.padded()[:, 0], False)
        clitic_first = starts_badly * take(is_whole, candidates.sentence)
        return dict(zip(_COUNTS, counts.T, strict=True)) | {"clitic_first": clitic_first.float()}
