"""The component `examples`: rules cut from the nearest examples, and their votes.

An *example* is a stored pair of a source and its translation. Each input is compared with its
nearest examples, word by word. Their *match*, or similarity, is 1 minus the edit distance over the
longer length. Where the two agree, long rules are cut from the example, and offered to the search
as *options* for those spans. For the input "we need tea today", the example "we need coffee today"
may give a rule for "we need X today", whose gap X other rules fill.

The examples also vote, the nearer ones with more weight: for their target words during the search,
and for their n-grams in the *candidates*, the best whole translations, after it.
"""

# `Neighbours` lists pairs of an input (`sentence`) and an `example`, and a `Comparison` adds which
# of their words are the same. A `Ragged` is a flat tensor of `values` that is cut into rows;
# `owner` is each value's row. `take(a, i)` is `a[i]`, and `pack` makes one key of two ids.
# `tally(keys, weights, queries)` sums the weights of the keys that equal each query.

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
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import BOS, EOS

_RULE_EXAMPLES = 5  # the nearest examples that rules are cut from
_LEAST_SIMILARITY = 0.25  # one that is further off gives only what the ordinary rules do
# A second search is made if the first one's best translation fails a check. It goes without the
# examples that are this near, as they have probably misled the first.
_MISLEADING = 0.75


@dataclass
class ExamplesConfig:
    """The keys of the `examples` component, which stand directly under `model.`."""

    example_rules: bool = True  # cut rules from the examples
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
        "example_rules": -3.0,  # rules cut from the examples
        "example_length": -1.2,  # the source words of those rules
        "example_similarity": 1.0,  # those words, times the match
        "example_support": 1.5,  # the logarithm of how many examples give the rule
        "example_gaps": -0.5,  # the gaps of those rules
        "kept_words": 3.0,  # votes for words that translate a word which the input shares
        "loose_words": 2.5,  # for words that translate nothing
        "stale_words": 0.0,  # for words that translate a word which the input lacks
    }
    # `example_ngrams` is the examples' votes for 2- to 4-grams.
    candidate_weights: Mapping[str, float] = {"example_ngrams": 0.6}

    def _nearest(self, batch: Batch) -> Neighbours:
        pairs = self.neighbours.find(batch)
        if batch.is_second_search:
            return pairs[where_true(pairs.similarity < _MISLEADING)]
        return pairs

    def _comparison(self, batch: Batch) -> Comparison:
        """Align the inputs with their nearest examples, once for a batch."""

        def compare() -> Comparison:
            return Comparison.of(batch.ids, self._nearest(batch), batch.foundation.examples)

        return batch.once(Comparison, compare)

    def options(self, batch: Batch, options: Options) -> Options:
        if not self.config.example_rules:
            return options
        pairs = self._nearest(batch)
        nearest = top_per_segment(pairs.similarity, pairs.sentence, _RULE_EXAMPLES)
        is_close = take(pairs.similarity, nearest) >= _LEAST_SIMILARITY
        close = take(nearest, where_true(is_close))
        if not len(close):
            return options
        rules = example_options(self._comparison(batch)[close], batch.foundation.lexicon)
        return options + keeping_symbols(rules, batch)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        """Sum the votes of the examples whose targets have each word, in three features.

        In an example, the word is *kept* if it translates a word that the input has too, *loose*
        if it has no link, and *stale* if it translates only words that the input lacks.
        """
        if not self.config.example_words:
            return {}
        pairs = self._nearest(batch)
        if not len(pairs):
            return {}
        comparison = self._comparison(batch)
        # These vectors have a value for each word of the examples' targets.
        target = comparison.examples.target
        links, matched_links = comparison.target_links()
        keys = pack(take(pairs.sentence, target.owner), target.values)
        votes = take(pairs.votes(len(batch)), target.owner)
        is_kept = matched_links > 0
        is_loose = links == 0
        is_stale = (links > 0) & (matched_links == 0)
        votes_by_kind = votes[:, None] * torch.stack([is_kept, is_loose, is_stale], 1)

        # An example votes only once for a word: where that has the most links to matched words.
        voting, _ = best_per_key(matched_links.float(), pack(target.owner, target.values))
        totals = tally(take(keys, voting), take(votes_by_kind, voting), pack(sentence, word))
        kept, loose, stale = totals.unbind(1)
        return {"kept_words": kept, "loose_words": loose, "stale_words": stale}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if not self.config.example_words:
            return {}
        pairs = self._nearest(batch)
        if not len(pairs):
            return {}
        voters = self._comparison(batch).examples.target.wrap(BOS, EOS)
        texts = candidates.ids.wrap(BOS, EOS)
        shares = pairs.votes(len(batch))
        votes = ngram_votes(texts, candidates.sentence, voters, pairs.sentence, shares)
        return {"example_ngrams": votes[:, 1:].sum(1)}  # column 0 has the single words
