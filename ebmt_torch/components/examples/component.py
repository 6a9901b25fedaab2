"""Rules cut from the nearest examples, and their votes for words and n-grams."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.chart.component import Chart
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs
from ebmt_torch.components.examples.rules import example_options
from ebmt_torch.components.neighbours.component import NeighbourSearch
from ebmt_torch.components.registry import register
from ebmt_torch.components.rules.symbols import keeping_symbols
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import take, where_true
from ebmt_torch.ops.segments import best_per_key, top_per_segment
from ebmt_torch.ops.votes import ngram_votes, tally
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.retrieval.index import Neighbours
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import BOS, EOS

_RULE_EXAMPLES = 5  # the nearest examples that rules are cut from
_LEAST_SIMILARITY = 0.25  # one that is further off gives only what the ordinary rules do
_MISLEADING = 0.75  # so near an example has led the first search astray, if there is a second


@dataclass
class ExamplesConfig:
    """The keys of the `examples` component, which stand directly under `model.`."""

    example_rules: bool = True
    example_words: bool = True  # reward the words and n-grams of the examples' translations


@register("examples")
class Examples(Component):
    """Brings the nearest examples into a chart: as long rules, and as votes for their words."""

    Config = ExamplesConfig
    has_top_level_keys = True
    thread_safe = inference_safe = True
    neighbours = Needs(NeighbourSearch)
    chart = Needs(Chart, when=lambda config: config.example_rules)
    weights: Mapping[str, float] = {
        "example_rules": -3.0,
        "example_length": -1.2,
        "example_similarity": 1.0,
        "example_support": 1.5,
        "example_gaps": -0.5,
        "kept_words": 3.0,
        "loose_words": 2.5,
        "stale_words": 0.0,
    }
    candidate_weights: Mapping[str, float] = {"example_ngrams": 0.6}

    def _nearest(self, batch: Batch) -> Neighbours:
        pairs = self.neighbours.find(batch)
        if batch.is_second_search:
            return pairs[where_true(pairs.similarity < _MISLEADING)]
        return pairs

    def _comparison(self, batch: Batch) -> Comparison:
        index = batch.foundation.examples
        return batch.once(Comparison, lambda: Comparison.of(batch.ids, self._nearest(batch), index))

    def options(self, batch: Batch, options: Options) -> Options:
        if not self.config.example_rules:
            return options
        pairs = self._nearest(batch)
        foundation = batch.foundation
        close = top_per_segment(pairs.similarity, pairs.sentence, _RULE_EXAMPLES)
        close = take(close, where_true(take(pairs.similarity, close) >= _LEAST_SIMILARITY))
        if not len(close):
            return options
        found = example_options(self._comparison(batch)[close], foundation.lexicon)
        return options + keeping_symbols(found, batch)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        """The votes of examples in which a word translates a match, nothing, or a mismatch."""
        if not self.config.example_words or not (pairs := self._nearest(batch)):
            return {}
        comparison = self._comparison(batch)
        target = comparison.examples.target
        (links, kept) = comparison.target_links()
        keys = pack(take(pairs.sentence, target.owner), target.values)
        first = best_per_key(kept.float(), pack(target.owner, target.values))[0]
        votes = take(pairs.votes(len(batch)), target.owner)
        queries = pack(sentence, word)
        kinds = torch.stack([kept > 0, links == 0, (links > 0) & (kept == 0)], 1)
        columns = tally(take(keys, first), take(votes[:, None] * kinds, first), queries).unbind(1)
        return dict(zip(("kept_words", "loose_words", "stale_words"), columns, strict=True))

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if not self.config.example_words or not (pairs := self._nearest(batch)):
            return {}
        voters = self._comparison(batch).examples.target.wrap(BOS, EOS)
        texts = candidates.ids.wrap(BOS, EOS)
        shares = pairs.votes(len(batch))
        votes = ngram_votes(texts, candidates.sentence, voters, pairs.sentence, shares)
        return {"example_ngrams": votes[:, 1:].sum(1)}
