"""The word-based example-based system of Liu, Li, Liu and Wang (2012)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.models.aligned import AlignedCorpus
from ebmt_torch.models.extraction import RuleConfig
from ebmt_torch.ops.edit import edit_alignment
from ebmt_torch.ops.ragged import Ragged, where_true
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.search.edit_costs import CollocationCosts, EditCostConfig
from ebmt_torch.search.edit_plans import NOBODY, PLACEMENTS, Edit, Plans, plan_edits
from ebmt_torch.search.forest import Forest
from ebmt_torch.search.intersect import SearchConfig
from ebmt_torch.search.lattice import LatticeBuilder
from ebmt_torch.search.retrieval import Neighbours, SubstitutionCosts, plain_costs
from ebmt_torch.systems.translator import Translator, TranslatorConfig
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.sentence import Sentence


@dataclass
class WordConfig(TranslatorConfig):
    """With the five switches off, this is the paper's first rung."""

    name: str = "word"
    example_selection: bool = True
    translation_selection: bool = True
    collocate_correction: bool = True
    ranking: bool = True
    collocate_lexicon: bool = True

    rules: RuleConfig = field(default_factory=lambda: RuleConfig(max_gaps=0, per_source=10))
    search: SearchConfig = field(default_factory=lambda: SearchConfig(12, 6, threshold=12.0))
    edit_costs: EditCostConfig = field(default_factory=EditCostConfig)
    examples: int = 10  # that `ranking` translates from
    placements: int = 3
    without_example: bool = True  # let `ranking` also choose a left-to-right translation
    reopen_all: bool = False  # let every kept word change, not only collocates

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least(1, examples=self.examples)
        require_choice("placements", str(self.placements), ("1", "2", "3"))
        if self.rules.max_gaps:
            raise EbmtError("model=word cannot use rules with gaps; set model.rules.max_gaps=0")


class WordTranslator(Translator):
    config: WordConfig
    own_weights: ClassVar = {
        "words": 2.0,
        "kept": -1.0,
        "kept_similarity": 0.7,
        "kept_lexical_target": 0.4,
        "kept_lexical_source": 0.6,
        "kept_silent": -1.7,
        "kept_open": 0.0,
        "kept_unlinked": -0.5,
        "kept_unlinked_probability": 0.2,
        "dropped_unlinked": -1.4,
        "synonyms": -2.0,
        "similarity": 2.0,
        "log_similarity": 1.5,
        "plain_similarity": 4.0,
        "jumps": 0.0,
        "without_example": 0.0,
        **dict.fromkeys(PLACEMENTS, 0.0),
    }

    def __init__(self, config: WordConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.edit_costs = CollocationCosts(config.edit_costs)

    def uses_collocations(self) -> tuple[bool, bool]:
        source, target = super().uses_collocations()
        return source or self.config.example_selection, target or self.config.collocate_correction

    def _costs(self) -> SubstitutionCosts:
        weighted = partial(self.edit_costs, self.source_collocations)
        return weighted if self.config.example_selection else plain_costs

    def retrieve(self, inputs: Ragged) -> Neighbours:
        count = self.config.examples if self.config.ranking else 1
        if not self.config.example_selection:
            return self.examples.nearest(inputs, count)
        return self.examples.nearest_by(inputs, count, self._costs())

    def build_forest(self, inputs: Ragged, sentences: Sequence[Sentence]) -> Forest:
        config, pairs = self.config, self.retrieve(inputs)
        alone = torch.bincount(pairs.sentence, minlength=len(inputs)) == 0
        alone = where_true(alone | (config.ranking and config.without_example))
        edit = self._edit(inputs, pairs, alone)
        reopened = torch.zeros_like(edit.kept)
        if config.collocate_correction:
            reopened = edit.collocates(self.target_collocations)
        if config.reopen_all:
            reopened = edit.kept
        sentence = torch.cat([pairs.sentence, alone])
        plans = plan_edits(edit, reopened, sentence, config.placements)

        def by_plan(values: Tensor) -> Tensor:
            return torch.cat([values, values.new_zeros(len(alone))])[plans.pair]

        similarity = by_plan(pairs.similarity)
        lattice = LatticeBuilder(inputs, plans, sentence[plans.pair])
        lattice.add_ends(
            by_plan(pairs.example + 1) - 1,
            similarity=similarity,
            log_similarity=similarity.clamp(min=0.01).log(),
            plain_similarity=by_plan(self.examples.similarity(inputs, pairs, plain_costs)),
            without_example=plans.pair >= len(pairs),
            jumps=_jumps(plans),
            **{name: plans.placement == number for number, name in enumerate(PLACEMENTS)},
        )
        lattice.add_example_words(self.lexicon, similarity)
        lattice.add_options(self.phrase_options(inputs, config.rules.max_phrase))
        return lattice.build()

    def _edit(self, inputs: Ragged, pairs: Neighbours, alone: Tensor) -> Edit:
        """The edits of `pairs`, and then of an empty example for each input in `alone`."""
        empty = Ragged.from_lengths(alone[:0], torch.zeros_like(alone))
        found = self.examples[pairs.example]
        examples = AlignedCorpus.cat([found, AlignedCorpus(empty, empty, empty)])
        words = inputs[torch.cat([pairs.sentence, alone])]
        costs = self._costs()(words, examples.source)
        return Edit.compare(
            words, examples, edit_alignment(costs, words.lengths, examples.source.lengths)
        )


def _jumps(plans: Plans) -> Tensor:
    """How far each plan strays from source order: the sum of its skips, forwards or back."""
    order = plans.owner.filter(plans.owner.values != NOBODY)
    previous = order.values.roll(1).masked_fill(order.rank == 0, -1)
    skips = (order.values - previous - 1).abs() * (order.values != previous)
    return segment_sum(skips, order.owner, len(order))
