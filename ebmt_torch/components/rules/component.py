"""The component `rules`: phrases and rules with gaps, from the corpus and from added pairs.

A rule is a piece of a source sentence with its translation, in which smaller pieces may have been
replaced by gaps. The pair "red car / voiture rouge" gives "red / rouge" and "X car / voiture X",
among others. Each rule that fits a span of an input is offered to the search as an *option* for
that span. A word that has no rule is translated by the lexicon of single words, or else copied.
*Added* pairs are those that a user gives after training.

By default, rules are cut *on demand*: training indexes the corpus and cuts only the rules of
frequent phrases, and each batch gets a small table of the rules that fit it. Otherwise, training
counts all rules into one table.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.chart.component import Chart
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs, UsesAll
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import ScoresRules
from ebmt_torch.components.rules.added import added_rule_options, added_sentence_options
from ebmt_torch.components.rules.fallbacks import word_options
from ebmt_torch.components.rules.symbols import keeping_symbols, symbol_copies
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.errors import require_at_least
from ebmt_torch.models.grammar.extraction import GrammarConfig
from ebmt_torch.models.grammar.indexed import IndexedCorpus
from ebmt_torch.models.grammar.on_demand import Grammar
from ebmt_torch.models.grammar.rule_counts import RuleScorer
from ebmt_torch.models.grammar.rules import RuleTable
from ebmt_torch.search.decoder import LENGTH
from ebmt_torch.search.options import Options
from ebmt_torch.search.rule_options import rule_options
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.sentence import SENTENCE_ENDS
from ebmt_torch.text.vocabulary import UNK


@dataclass
class RulesConfig:
    """The keys of the `rules` component, which stand directly under `model.`."""

    rules: GrammarConfig = field(default_factory=GrammarConfig)
    max_span: int = 15  # input words under one rule; longer spans are only glued

    def __post_init__(self) -> None:
        require_at_least(1, max_span=self.max_span)


@register("rules")
class Rules(Component):
    """Offers phrase pairs and hierarchical rules (Chiang, 2007), and a fallback for every word."""

    Config = RulesConfig
    has_top_level_keys = True
    thread_safe = inference_safe = runs_own_stages = True
    chart = Needs(Chart, when=lambda config: config.rules.max_gaps)
    scoring = UsesAll(ScoresRules)
    weights: Mapping[str, float] = {
        LENGTH: 2.9,  # words written
        "target_given_source": 1.0,  # a rule's discounted relative frequency
        "source_given_target": 0.3,  # the same in reverse; on demand it is estimated
        "lexical_target": 0.5,  # the probability of the target words, given those they link to
        "lexical_source": 0.6,  # the same for the source words
        "rarity": -2.0,  # 1 over the count of the rule
        "source_rarity": 1.0,  # 1 over the count of its source side
        "rules": -0.9,  # rules used
        "lexicon_entries": -1.0,  # words without a rule that the lexicon translates
        "copies": -2.0,  # words that are copied
        "deletions": -3.0,  # words that are dropped
        "deletion_probability": 2.8,  # the probability of that
        # The words of an added pair that is used whole, as a user's own translation outweighs
        # everything else.
        "added_sentences": 20.0,
    }

    def __init__(self, config: RulesConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        # With `rules.on_demand`, these two hold the corpus and the added pairs.
        self.grammar = Grammar(config.rules)
        self.added_corpus = IndexedCorpus(config.rules)
        # Without it, these two hold their rules.
        self.table = RuleTable(config.rules)
        self.added = RuleTable(config.rules)

    @property
    def _scorers(self) -> list[RuleScorer]:
        """What other components have for giving the rules more features."""
        return [other.rule_scorer() for other in self.scoring if other.rule_features]

    def fit(self, training: TrainingSet) -> None:
        for other in self.scoring:
            training.fit(other)
        corpus = training.aligned
        lexicon = training.foundation.lexicon
        stages = training.stages
        index = self.grammar.corpus
        frequent = self.grammar.frequent
        scorers = self._scorers

        def index_corpus() -> None:
            index.fit(corpus, lexicon)

        def cut_frequent_rules() -> None:
            frequent.fit(index, scorers)

        def cut_all_rules() -> None:
            self.table.fit(corpus.run(0, len(corpus)), lexicon, *scorers)

        # `run` calls the function to fill in the table, or loads that from a cache. The arguments
        # after the function are all that the result depends on.
        if self.config.rules.on_demand:
            stages.run("rule index", index, index_corpus, lexicon)
            stages.run("rules", frequent, cut_frequent_rules, index, *scorers)
        else:
            stages.run("rules", self.table, cut_all_rules, lexicon, *scorers)

    def update(self, foundation: Foundation) -> None:
        """Learn afresh from all the pairs that were added since training."""
        with foundation.device:
            self.added_corpus = IndexedCorpus(self.config.rules)
            self.added = RuleTable(self.config.rules)
        added = foundation.added_pairs()
        if not added:
            return
        if self.config.rules.on_demand:
            self.added_corpus.fit(added, foundation.lexicon)
        else:
            self.added.fit(added, foundation.lexicon)

    def _table_for(self, batch: Batch) -> RuleTable:
        """Give a table that has the rules which fit this batch."""
        if not self.config.rules.on_demand:
            return self.table

        def cut_rules() -> RuleTable:
            max_span = self.config.max_span
            return self.grammar.table_for(batch.ids, max_span, self._scorers, self.added_corpus)

        return batch.once(self.name, cut_rules)

    def options(self, batch: Batch, options: Options) -> Options:
        inputs = batch.ids
        foundation = batch.foundation
        table = self._table_for(batch)
        matches = table.match(inputs, self.config.max_span)
        more_features: list[str] = []
        for other in self.scoring:
            more_features += other.rule_features
        rules = rule_options(inputs, matches, table, tuple(more_features))
        if self.config.rules.shapes == "few":
            rules = rules.with_loose_gaps()

        first_added_word = foundation.aligner.sizes[0]
        parts = [rules, word_options(inputs, matches, foundation.lexicon, first_added_word)]
        parts += self._added_options(batch)
        parts += symbol_copies(batch)
        return options + keeping_symbols(Options.cat(parts), batch)

    def _added_options(self, batch: Batch) -> list[Options]:
        """Offer what the added pairs give. On demand, their rules are in the batch's table."""
        inputs = batch.ids
        foundation = batch.foundation
        added = foundation.added_pairs()
        if not added:
            return []
        parts = []
        if not self.config.rules.on_demand:
            parts.append(added_rule_options(inputs, self.added, self.table, self.config.max_span))
        vocabulary = foundation.source_language.vocabulary
        ends = inputs.values.new_tensor(vocabulary.encode(list(SENTENCE_ENDS)))
        known_ends = ends[ends != UNK]
        parts.append(added_sentence_options(inputs, added, foundation.examples.added, known_ends))
        return parts
