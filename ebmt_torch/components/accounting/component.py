"""The component `accounting`: features against a word that is lost, made up or said twice.

After the search, the lexicon is asked which words of each candidate and of its source translate
each other, and the content words that are left over are counted. So is a candidate that starts with
a *clitic*, a word that the corpus hardly ever puts first. During the search, other features count
against a negation that is half lost, or that nothing in the source causes.

If "a red car" becomes "une voiture", then "red" is left over, and counts as `untranslated`. An
*option* is a translation that the search is offered for a span of the input. One that gives 几乎
("almost") for "hardly" has lost half of 几乎 不 ("almost not"), and counts in `half_negations`.
"""

# A candidate is a whole translation that the search has found. A `Ragged` is a flat tensor of
# `values` that is cut into rows, one for each sentence; `rank` is each value's position in its row.
# `take(a, i)` is `a[i]`, and `lookup` is that with a default.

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
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import buckets, count_values, take
from ebmt_torch.ops.tables import lookup
from ebmt_torch.search.options import Options
from ebmt_torch.text.bitext import TextConfig

_CELLS_PER_STEP = 1 << 19  # pairs of a source word and a target word
_COUNTS = ("untranslated", "uncaused", "translated_twice", "repeated")  # of `unaccounted`
_CLITIC_USES = 200  # a clitic starts a sentence less than once in so many uses


@register("accounting")
class Accounting(Component):
    """Each content word of either side should be accounted for, and only once."""

    thread_safe = inference_safe = runs_own_stages = True
    learning_rates: ClassVar = {}  # `tuning.epochs` leaves it alone
    weights: Mapping[str, float] = {
        # Options that write a word such as "hardly" without its negation. A dev set hardly has one,
        # so this weight stays much as it starts.
        "half_negations": -15.0,
        "whole_negations": -2.0,  # options that write such a word with its negation
        "uncaused_negations": -5.0,  # negating words that no source word is known to cause
    }
    candidate_weights: Mapping[str, float] = {
        "untranslated": -1.0,  # content words of the source that link to nothing
        "uncaused": -1.0,  # content words of the translation that link to nothing
        "translated_twice": -3.0,  # source words with more translations than uses
        "repeated": -3.0,  # words said again though their source is not
        "clitic_first": -4.0,  # whether it starts with a word that hardly ever comes first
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

        source_pattern = negation_pattern(self.text.source.code)
        target_pattern = negation_pattern(self.text.target.code)
        if source_pattern is None or target_pattern is None:
            return
        source_words = foundation.source_language.vocabulary.words
        target_words = training.target_vocabulary
        self.negations.source_negates = matching(source_pattern, source_words, like=uses)
        self.negations.target_negates = matching(target_pattern, target_words, like=uses)
        self.negations.fit(sample.aligned.run(0, len(sample.aligned)))

    def options(self, batch: Batch, options: Options) -> Options:
        if not len(self.negations.words):
            return options
        return self.negations.mended(batch, options)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        if not len(self.negations.target_negates):
            return {}
        return {"uncaused_negations": self.negations.uncaused(batch, sentence, word).float()}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        facts = WordFacts(batch.foundation)
        texts = candidates.ids
        counts = batch.foundation.lexicon.log_probs.new_zeros(len(candidates), len(_COUNTS))
        sizes = torch.maximum(take(batch.ids.lengths, candidates.sentence), texts.lengths)
        # Of similar sizes.
        for rows in buckets(sizes, _CELLS_PER_STEP * gpu_batch_factor(batch.device)):
            inputs, input_of_row = take(candidates.sentence, rows).unique(return_inverse=True)
            sources = batch.ids[inputs].padded()
            with torch.no_grad():
                counts[rows] = unaccounted(sources, input_of_row, texts[rows].padded(), facts)
        features = dict(zip(_COUNTS, counts.T, strict=True))

        # A source that starts in lower case may be a fragment, and start with anything.
        first_words = [sentence.surfaces[0] for sentence in batch.sentences]
        is_whole = sizes.new_tensor([not word.islower() for word in first_words])
        starts_with_clitic = lookup(self.is_clitic, texts.padded()[:, 0], False)
        clitic_first = starts_with_clitic * take(is_whole, candidates.sentence)
        features["clitic_first"] = clitic_first.float()
        return features
