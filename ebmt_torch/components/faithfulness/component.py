"""A near example must not speak for the input where the two differ."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Uses
from ebmt_torch.components.faithfulness.constraints import faithful_options
from ebmt_torch.components.faithfulness.differences import Differences
from ebmt_torch.components.faithfulness.terms import ChangedTerms, Term, starts_of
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

_LEAST_MATCH = 0.55  # an example that is further off hardly leads the search
_MOST_EXAMPLES = 3  # of those that tie for nearest
LOST = "may lack a word that the source has and its nearest example does not"
KEPT = "may keep a word of the nearest example that the source does not have"
OLD_TERM = "may lack a term that an added pair has changed"


def _differences(batch: Batch, search: NeighbourSearch | None) -> Differences | None:
    def compare() -> Differences | None:
        index = batch.foundation.examples
        if search:
            pairs = search.find(batch)
        else:
            pairs = index.nearest(batch.ids, _MOST_EXAMPLES, False, _LEAST_MATCH)
        pairs = pairs[top_per_segment(pairs.similarity, pairs.sentence, _MOST_EXAMPLES)]
        best = segment_max(pairs.similarity, pairs.sentence, len(batch)).clamp(min=_LEAST_MATCH)
        if not (pairs := pairs[where_true(pairs.similarity >= take(best, pairs.sentence))]):
            return None
        comparison = Comparison.of(batch.ids, pairs, index)
        return Differences.of(batch.ids, comparison, WordFacts(batch.foundation))

    return batch.once(Differences, compare)


def _missed_terms(uses: Sequence[tuple[int, int, Term]], candidates: Candidates) -> Tensor:
    """Where a sentence's first candidate has neither translation, the term has another sense."""
    texts = candidates.ids.tolist()
    of_sentence = dict[int, list[int]]()
    for number, sentence in enumerate(candidates.sentence.tolist()):
        of_sentence.setdefault(sentence, []).append(number)
    missed = [0] * len(texts)
    for sentence, _, term in uses:
        first = texts[of_sentence[sentence][0]]
        if starts_of(term.target, first) or not set(term.usual).isdisjoint(first):
            for number in of_sentence[sentence]:
                missed[number] += not starts_of(term.target, texts[number])
    return candidates.sentence.new_tensor(missed)


@register("faithfulness")
class Faithfulness(Component, ChecksCandidates):
    """Rules out the translations that ignore how the input differs from its nearest example.

    It has no weight for tuning to lower, and knows words only by the corpus's own links.
    """

    thread_safe = inference_safe = True
    neighbours = Uses(NeighbourSearch)
    doubts = LOST, KEPT, OLD_TERM

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__(config, text)
        self.changed = ChangedTerms()

    def update(self, foundation: Foundation) -> None:
        self.changed.update(WordFacts(foundation, counts_added=False))

    def _uses(self, batch: Batch) -> list[tuple[int, int, Term]]:
        return self.changed.uses(batch.ids.tolist()) if self.changed.terms else []

    def constrain(self, batch: Batch, options: Options) -> Options:
        if differences := _differences(batch, self.neighbours):
            options = faithful_options(options, batch.ids, differences, WordFacts(batch.foundation))
        if not (uses := self._uses(batch)):
            return options
        places = batch.ids.values.new_tensor([[n, at, at + len(x.source)] for n, at, x in uses])
        labels = Labels.of(Ragged.from_lists([term.target for *_, term in uses], batch.device))
        return forcing(options, Options.of_spans(places[:, 0], places[:, 1:], labels))

    def check(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        faults = {}
        if differences := _differences(batch, self.neighbours):
            candidate, pair = equal_ranges(differences.sentence, candidates.sentence)
            found = differences[pair].faults(candidates.ids[candidate], WordFacts(batch.foundation))
            is_open = 1 if candidates.is_vouched is None else ~candidates.is_vouched
            counts = (segment_sum(x, candidate, len(candidates)) * is_open for x in found)
            faults[LOST], faults[KEPT] = counts
        if uses := self._uses(batch):
            faults[OLD_TERM] = _missed_terms(uses, candidates)
        return faults
