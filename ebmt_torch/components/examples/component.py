"""Rules cut from the nearest examples, and their votes for words and n-grams."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import OwnComponent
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

_RULE_EXAMPLES, _LEAST_SIMILARITY = 5, 0.25  # of the examples that rules are cut from
_MISLEADING = 0.75  # so near an example has led the first search astray, if there is a second


@dataclass
class ExamplesConfig:
    example_rules: bool = True
    example_words: bool = True  # reward the words and n-grams of the examples' translations


def _neighbours(batch: Batch) -> Neighbours:
    search: NeighbourSearch = batch.components["neighbours"]
    pairs = search.find(batch)
    return pairs[where_true(pairs.similarity < _MISLEADING)] if batch.is_second_search else pairs


def _comparison(batch: Batch) -> Comparison:
    index = batch.foundation.examples
    return batch.once(Comparison, lambda: Comparison.of(batch.ids, _neighbours(batch), index))


@register("examples")
class Examples(OwnComponent):
    Config = ExamplesConfig
    has_top_level_keys = True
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

    @classmethod
    def requires(cls, config: ExamplesConfig) -> tuple[str, ...]:
        return ("neighbours", "chart") if config.example_rules else ("neighbours",)

    def options(self, batch: Batch, options: Options) -> Options:
        if not self.config.example_rules:
            return options
        pairs, foundation = _neighbours(batch), batch.foundation
        close = top_per_segment(pairs.similarity, pairs.sentence, _RULE_EXAMPLES)
        close = take(close, where_true(take(pairs.similarity, close) >= _LEAST_SIMILARITY))
        if not len(close):
            return options
        found = example_options(_comparison(batch)[close], foundation.lexicon)
        return options + keeping_symbols(found, batch)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        """The votes of examples in which a word translates a match, nothing, or a mismatch."""
        if not self.config.example_words or not (pairs := _neighbours(batch)):
            return {}
        comparison = _comparison(batch)
        target, (links, kept) = comparison.examples.target, comparison.target_links()
        keys = pack(take(pairs.sentence, target.owner), target.values)
        first = best_per_key(kept.float(), pack(target.owner, target.values))[0]
        votes, queries = take(pairs.votes(len(batch)), target.owner), pack(sentence, word)
        kinds = torch.stack([kept > 0, links == 0, (links > 0) & (kept == 0)], 1)
        columns = tally(take(keys, first), take(votes[:, None] * kinds, first), queries).unbind(1)
        return dict(zip(("kept_words", "loose_words", "stale_words"), columns, strict=True))

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if not self.config.example_words or not (pairs := _neighbours(batch)):
            return {}
        voters = _comparison(batch).examples.target.wrap(BOS, EOS)
        texts, shares = candidates.ids.wrap(BOS, EOS), pairs.votes(len(batch))
        votes = ngram_votes(texts, candidates.sentence, voters, pairs.sentence, shares)
        return {"example_ngrams": votes[:, 1:].sum(1)}
