"""Our system: every source of rules in one forest, and a second pass over its best candidates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import ClassVar

from torch import Tensor

from ebmt_torch.errors import require_at_least
from ebmt_torch.models.collocations import SENTENCE_FEATURES
from ebmt_torch.models.extraction import RuleConfig
from ebmt_torch.models.joint_model import JointConfig, JointModel
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.segments import top_per_segment
from ebmt_torch.ops.votes import ngram_votes
from ebmt_torch.search.edit_costs import CollocationCosts, EditCostConfig
from ebmt_torch.search.example_rules import Comparison, example_options
from ebmt_torch.search.forest import Forest
from ebmt_torch.search.intersect import SearchConfig
from ebmt_torch.search.options import Options
from ebmt_torch.search.retrieval import Neighbours
from ebmt_torch.systems.clause_feature import ClauseFeatureConfig
from ebmt_torch.systems.transducer import TransducerConfig, TransducerTranslator
from ebmt_torch.systems.tree_feature import TREE_WEIGHTS, TreeFeature, TreeFeatureConfig
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.unknown_words import with_known_words
from ebmt_torch.text.vocabulary import BOS, EOS

_FOREST_WEIGHTS = {
    "words": 2.6,
    "target_given_source": 0.7,
    "example_rules": -3.0,
    "example_length": -1.2,
    "example_similarity": 1.0,
    "example_support": 1.5,
    "example_gaps": -0.5,
    "kept_words": 3.0,
    "loose_words": 2.5,
    "stale_words": 0.0,
    "context_lexicon": 0.4,
}
_CANDIDATE_WEIGHTS = {
    "example_ngrams": 0.6,
    "joint_words": 0.25,
    "joint_order": 0.5,
    "aligner_target": -0.1,
    "aligner_source": -0.1,
    "association": 0.2,
}
# The joint model does part of these features' work, so the second pass starts with less of them.
_SECOND_PASS_SHARES = {"lm": 0.6, "character_lm": 0.8, "target_given_source": 0.7, "words": 0.85}
_RULE_EXAMPLES, _LEAST_SIMILARITY = 5, 0.25  # of the examples that rules are cut from


@dataclass
class HybridConfig(TransducerConfig):
    name: str = "hybrid"
    translation_selection: bool = True
    collocate_lexicon: bool = True
    clauses: ClauseFeatureConfig = field(default_factory=lambda: ClauseFeatureConfig(parts="hiero"))
    rules: RuleConfig = field(default_factory=lambda: RuleConfig(per_source=8, rare_gaps=1))
    search: SearchConfig = field(
        default_factory=lambda: SearchConfig(pop_limit=24, beam=12, threshold=9.0)
    )
    max_span: int = 10
    candidates: int = 20
    examples: int = 10
    example_selection: bool = False  # rank the examples by collocation-weighted edit distance
    edit_costs: EditCostConfig = field(default_factory=EditCostConfig)
    example_rules: bool = True
    example_words: bool = True  # reward the words and n-grams of the examples' translations
    joint: JointConfig = field(default_factory=JointConfig)
    trees: TreeFeatureConfig = field(default_factory=TreeFeatureConfig)
    known_words: bool = True  # read unknown words as inflections or compounds of known ones

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(1, examples=self.examples)


class HybridTranslator(TransducerTranslator):
    config: HybridConfig
    own_weights: ClassVar = (
        TransducerTranslator.own_weights | TREE_WEIGHTS | _FOREST_WEIGHTS | _CANDIDATE_WEIGHTS
    )
    late_features: ClassVar = (*SENTENCE_FEATURES, *_CANDIDATE_WEIGHTS, "character_lm")

    def __init__(self, config: HybridConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.trees = TreeFeature(config.trees, text.source.code)
        self.joint = JointModel(config.joint)
        self.edit_costs = CollocationCosts(config.edit_costs) if config.example_selection else None
        start = self.weights.as_dict()
        start["lm"] += start["character_lm"] * self.has_character_lm
        self.first_pass = LogLinear(start | dict.fromkeys(self.late_features, 0.0))
        for name, share in _SECOND_PASS_SHARES.items():
            if config.joint.epochs and name not in config.weights:
                self.weights.weight.data[self.weights.names.index(name)] *= share

    @property
    def search_weights(self) -> LogLinear:
        return self.first_pass

    @property
    def rescores(self) -> bool:
        return True

    def uses_collocations(self) -> tuple[bool, bool]:
        source, target = super().uses_collocations()
        return source or self.config.example_selection, target

    def use_parses(self, path: str | Path, encoding: str | None = None) -> None:
        if len(self.trees.table) and self.voice is None:
            self.trees.use_parses(path, encoding, self.source_language)
        else:
            super().use_parses(path, encoding)

    def segment(self, lines: Sequence[str]) -> list[list[Sentence]]:
        segments = super().segment(lines)
        if not self.config.known_words:
            return segments
        known = self.source_language.vocabulary.ids
        languages = self.text.source.code, self.text.target.code
        return [[with_known_words(each, known, languages) for each in line] for line in segments]

    def neighbours(self, inputs: Ragged) -> Neighbours:
        if self.edit_costs is None:
            return self.examples.nearest(inputs, self.config.examples)
        costs = partial(self.edit_costs, self.source_collocations)
        return self.examples.nearest_by(inputs, self.config.examples, costs)

    def build_forest(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Forest:
        config, options = self.config, self.options(inputs, sentences)
        if len(self.trees.table):
            options = Options.cat([options, self.trees(inputs, sentences)])
        pairs = self.neighbours(inputs)
        close = top_per_segment(pairs.similarity, pairs.sentence, _RULE_EXAMPLES)
        close = close[pairs.similarity[close] >= _LEAST_SIMILARITY]
        if config.example_rules and len(close):
            comparison = Comparison.of(inputs, pairs[close], self.examples)
            options = Options.cat([options, example_options(comparison, self.lexicon)])
        return replace(self.chart(inputs, sentences, options), examples=pairs)

    def word_features(
        self, inputs: Ragged, examples: Neighbours | None, queries: Tensor
    ) -> dict[str, Tensor]:
        features = super().word_features(inputs, examples, queries)
        if self.config.example_words and examples:
            comparison = Comparison.of(inputs, examples, self.examples)
            features |= comparison.word_features(queries, len(inputs))
        if self.joint.is_trained:
            features["context_lexicon"] = self.joint.word_scores(inputs, queries)
        return features

    def candidate_features(
        self, inputs: Ragged, examples: Neighbours | None, sentence: Tensor, words: Ragged
    ) -> dict[str, Tensor]:
        features = super().candidate_features(inputs, examples, sentence, words)
        if len(self.lms.spellings):  # in the search it would double the work and gain nothing
            features["character_lm"] = self.lms.character_scores(words)
        if self.config.example_words and examples:
            voters = self.examples.target[examples.example].wrap(BOS, EOS)
            weights = examples.votes(len(inputs))
            votes = ngram_votes(words.wrap(BOS, EOS), sentence, voters, examples.sentence, weights)
            features["example_ngrams"] = votes[:, 1:].sum(1)
        if self.joint.is_trained:
            source, target = self.stems(inputs, words)
            origins, likelihoods = self.aligner.origins(source[sentence], target)
            scores = self.joint(inputs, sentence, words, origins)
            features["joint_words"], features["joint_order"] = scores.T
            features["aligner_target"], features["aligner_source"] = likelihoods.T
        return features
