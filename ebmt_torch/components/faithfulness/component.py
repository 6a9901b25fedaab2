"""The component `faithfulness`: a near example must not speak for the input where they differ.

An *example* is a stored sentence pair. A system that has stored "Tom buys cars" is apt to give that
translation for "Tom sells cars" too. So `check` looks for three faults in each *candidate*, or
whole translation that the search has found:

    lost       the input's new word, "sells", has no translation
    kept       the example's stale word, the translation of "buys", is still there
    old term   a user has added a pair that translates a term anew, and that is not followed

If the best candidate has a fault, the sentence is searched again. `constrain` then takes out the
*options*, the translations on offer for spans of the input, that would lead to it.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Uses
from ebmt_torch.components.faithfulness.constraints import faithful_options
from ebmt_torch.components.faithfulness.differences import Differences
from ebmt_torch.components.faithfulness.terms import ChangedTerms, TermUse, starts_of
from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.neighbours.component import NeighbourSearch
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import ChecksCandidates
from ebmt_torch.ops.ragged import Ragged, take, where_true
from ebmt_torch.ops.segments import equal_ranges, segment_max, segment_sum, top_per_segment
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.search.forcing import forcing
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options
from ebmt_torch.text.bitext import TextConfig

# An example's match, or similarity, is 1 minus its edit distance over the longer length.
_LEAST_MATCH = 0.55  # an example with a lower match hardly influences the search
_MOST_EXAMPLES = 3  # at most this many of the examples that tie for nearest are checked
LOST = "may lack a word that the source has and its nearest example does not"
KEPT = "may keep a word of the nearest example that the source does not have"
OLD_TERM = "may lack a term that an added pair has changed"


def _differences(batch: Batch, search: NeighbourSearch | None) -> Differences | None:
    """Compare each input with its nearest examples, once for a batch; None if none is near."""

    def compare() -> Differences | None:
        index = batch.foundation.examples
        if search is not None:
            pairs = search.find(batch)
        else:
            pairs = index.nearest(batch.ids, _MOST_EXAMPLES, False, _LEAST_MATCH)
        pairs = pairs[top_per_segment(pairs.similarity, pairs.sentence, _MOST_EXAMPLES)]
        # Only those count that tie for the nearest, and are near enough.
        best_match = segment_max(pairs.similarity, pairs.sentence, len(batch))
        needed_match = best_match.clamp(min=_LEAST_MATCH)
        pairs = pairs[where_true(pairs.similarity >= take(needed_match, pairs.sentence))]
        if not len(pairs):
            return None
        comparison = Comparison.of(batch.ids, pairs, index)
        return Differences.of(batch.ids, comparison, WordFacts(batch.foundation))

    return batch.once(Differences, compare)


def _missed_terms(uses: Sequence[TermUse], candidates: Candidates) -> Tensor:
    """Count for each candidate the changed terms of its input whose new translation it lacks."""
    texts = candidates.ids.tolist()
    candidates_of_sentence: dict[int, list[int]] = {}
    for number, sentence in enumerate(candidates.sentence.tolist()):
        candidates_of_sentence.setdefault(sentence, []).append(number)
    missed = [0] * len(texts)
    for sentence, _, term in uses:
        numbers = candidates_of_sentence[sentence]
        first_text = texts[numbers[0]]
        has_usual_translation = any(word in first_text for word in term.usual)
        if not has_usual_translation and not starts_of(term.target, first_text):
            continue  # the first candidate has neither, so the words have another sense here
        for number in numbers:
            if not starts_of(term.target, texts[number]):
                missed[number] += 1
    return candidates.sentence.new_tensor(missed)


@register("faithfulness")
class Faithfulness(Component, ChecksCandidates):
    """Rules out the translations that ignore how the input differs from its nearest example.

    It is a check and not a feature, so tuning cannot weaken it. All that it knows of words comes
    from the word links of the stored pairs.
    """

    thread_safe = inference_safe = True
    neighbours = Uses(NeighbourSearch)
    doubts = (LOST, KEPT, OLD_TERM)

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__(config, text)
        self.changed = ChangedTerms()

    def update(self, foundation: Foundation) -> None:
        self.changed.update(WordFacts(foundation, counts_added=False))

    def _term_uses(self, batch: Batch) -> list[TermUse]:
        if not self.changed.terms:
            return []  # without reading the inputs from the device
        return self.changed.uses(batch.ids.tolist())

    def constrain(self, batch: Batch, options: Options) -> Options:
        """Take out the unfaithful options, and force the new translations of changed terms."""
        differences = _differences(batch, self.neighbours)
        if differences is not None:
            options = faithful_options(options, batch.ids, differences, WordFacts(batch.foundation))
        uses = self._term_uses(batch)
        if not uses:
            return options
        rows = [[use.sentence, use.start, use.start + len(use.term.source)] for use in uses]
        places = batch.ids.values.new_tensor(rows)
        labels = Labels.of(Ragged.from_lists([use.term.target for use in uses], batch.device))
        return forcing(options, Options.of_spans(places[:, 0], places[:, 1:], labels))

    def check(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        """Count each candidate's faults of each kind, under the message for that kind."""
        faults = {}
        differences = _differences(batch, self.neighbours)
        if differences is not None:
            # Each candidate is paired with each near example of its sentence.
            candidate, pair = equal_ranges(differences.sentence, candidates.sentence)
            texts = candidates.ids[candidate]
            lost, kept = differences[pair].faults(texts, WordFacts(batch.foundation))
            faults[LOST] = segment_sum(lost, candidate, len(candidates))
            faults[KEPT] = segment_sum(kept, candidate, len(candidates))
            if candidates.is_vouched is not None:  # a neural network has cleared some candidates
                is_doubtful = ~candidates.is_vouched
                faults[LOST] = faults[LOST] * is_doubtful
                faults[KEPT] = faults[KEPT] * is_doubtful
        uses = self._term_uses(batch)
        if uses:
            faults[OLD_TERM] = _missed_terms(uses, candidates)
        return faults
