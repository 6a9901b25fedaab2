"""Rules from the corpus and from added pairs: cut on demand, or counted into a table."""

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
        LENGTH: 2.9,
        "target_given_source": 1.0,
        "source_given_target": 0.3,
        "lexical_target": 0.5,
        "lexical_source": 0.6,
        "rarity": -2.0,
        "source_rarity": 1.0,
        "rules": -0.9,
        "lexicon_entries": -1.0,
        "copies": -2.0,
        "deletions": -3.0,
        "deletion_probability": 2.8,
        "added_sentences": 20.0,  # a user's own translation outweighs everything else
    }

    def __init__(self, config: RulesConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        # Only one of the two pairs is filled, by `rules.on_demand`.
        self.grammar = Grammar(config.rules)
        self.added_corpus = IndexedCorpus(config.rules)
        self.table = RuleTable(config.rules)
        self.added = RuleTable(config.rules)

    @property
    def _scorers(self) -> list[RuleScorer]:
        return [each.rule_scorer() for each in self.scoring if each.rule_features]

    def fit(self, training: TrainingSet) -> None:
        for other in self.scoring:
            training.fit(other)
        corpus = training.aligned
        lexicon = training.foundation.lexicon
        stages = training.stages
        index = self.grammar.corpus
        frequent = self.grammar.frequent
        scorers = self._scorers
        if self.config.rules.on_demand:
            stages.run("rule index", index, lambda: index.fit(corpus, lexicon), lexicon)
            stages.run("rules", frequent, lambda: frequent.fit(index, scorers), index, *scorers)
        else:
            stages.run(
                "rules",
                self.table,
                lambda: self.table.fit(corpus.run(0, len(corpus)), lexicon, *scorers),
                lexicon,
                *scorers,
            )

    def update(self, foundation: Foundation) -> None:
        with foundation.device:
            self.added_corpus = IndexedCorpus(self.config.rules)
            self.added = RuleTable(self.config.rules)
        if added := foundation.added_pairs():
            holder = self.added_corpus if self.config.rules.on_demand else self.added
            holder.fit(added, foundation.lexicon)

    def options(self, batch: Batch, options: Options) -> Options:
        inputs = batch.ids
        foundation = batch.foundation
        max_span = self.config.max_span
        table = self.table
        on_demand = self.config.rules.on_demand
        if on_demand:
            table = batch.once(
                self.name,
                lambda: self.grammar.table_for(inputs, max_span, self._scorers, self.added_corpus),
            )
        matches = table.match(inputs, max_span)
        names = tuple(name for other in self.scoring for name in other.rule_features)
        rules = rule_options(inputs, matches, table, names)
        parts = [
            rules.with_loose_gaps() if self.config.rules.shapes == "few" else rules,
            word_options(inputs, matches, foundation.lexicon, foundation.aligner.sizes[0]),
        ]
        if added := foundation.added_pairs():
            vocabulary = foundation.source_language.vocabulary
            ends = inputs.values.new_tensor(vocabulary.encode(list(SENTENCE_ENDS)))
            if not on_demand:
                parts.append(added_rule_options(inputs, self.added, table, max_span))
            parts.append(
                added_sentence_options(inputs, added, foundation.examples.added, ends[ends != UNK])
            )
        return options + keeping_symbols(Options.cat([*parts, *symbol_copies(batch)]), batch)
