"""The component `editing`: the word-based system of Liu, Li, Liu and Wang (2012), as a lattice.

Each input is compared with its nearest examples, word by word. Each comparison gives a few *plans*:
rows of slots that hold a word of the example's translation, or an input word to translate afresh.
The plans become chains in one lattice, and the decoder chooses among them.

Take the input "I like coffee", and the example "I like tea / 我 喜欢 茶":

    slot        我      喜欢    ?
    holds       kept    kept    the lexicon's translations of "coffee"
    its owner   I       like    coffee

A slot is *linked* if the alignment gives it an input word, its *owner*. A kept slot is *opened*
if the lattice may replace its word too, as when that is a collocate of the 茶 that has gone. Each
way to fill a slot is an arc, and the features in `weights` count the kinds of arc on a path.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs
from ebmt_torch.components.editing.lattice import LatticeBuilder
from ebmt_torch.components.editing.plans import NOBODY, PLACEMENTS, Edit, Plans, plan_edits
from ebmt_torch.components.neighbours.component import NeighbourSearch
from ebmt_torch.components.registry import register
from ebmt_torch.components.roles import BuildsGraph
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.errors import require_choice
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.edit import edit_alignment
from ebmt_torch.ops.ragged import Ragged, where_true
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.retrieval.index import SubstitutionCosts
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.search.forest import Forest
from ebmt_torch.search.options import Options


@dataclass
class EditingConfig:
    """The keys of the `editing` component, which stand directly under `model.`."""

    collocate_correction: bool = True  # let the collocates of a replaced word change too
    ranking: bool = True  # translate from several examples, not just the nearest
    placements: int = 3  # how many of the three ways to place new words are tried
    without_example: bool = True  # also try each input with no example, word for word
    reopen_all: bool = False  # let every kept word change, not only collocates

    def __post_init__(self) -> None:
        require_choice("placements", str(self.placements), ("1", "2", "3"))


@register("editing")
class Editing(Component, BuildsGraph):
    """Translates by editing the translations of near examples (Liu, Li, Liu and Wang, 2012, §3).

    The words of an example that the input shares keep their translation. The others are translated
    afresh, and a lattice holds all the ways to do that.
    """

    Config = EditingConfig
    has_top_level_keys = True  # `model.ranking`, and not `model.editing.ranking`
    thread_safe = inference_safe = runs_own_stages = True  # `Component` explains these promises
    neighbours = Needs(NeighbourSearch)
    collocations = Needs(Collocations, when=lambda config: config.collocate_correction)
    # `follows_left`, `precedes_right` and `in_runs` say where a plan puts new words: after their
    # left neighbour, before their right one, or together.
    weights: Mapping[str, float] = {
        "kept": -1.0,  # words of the example that stay
        "kept_similarity": 0.7,  # the example's match, for each linked slot that stays
        "kept_lexical_target": 0.4,  # those slots' lexical probability of the target
        "kept_lexical_source": 0.6,  # and of the source
        "kept_silent": -1.7,  # input words that the example leaves untranslated
        "kept_open": 0.0,  # slots that stay though they were opened to change
        "kept_unlinked": -0.5,  # unlinked words of the example that stay
        "kept_unlinked_probability": 0.2,  # their probability
        "dropped_unlinked": -1.4,  # unlinked words that go
        "synonyms": -2.0,  # unlinked words that yield to a synonym
        "similarity": 2.0,  # the example's match, by the edit costs
        "log_similarity": 1.5,  # its logarithm
        "plain_similarity": 4.0,  # the match without those costs
        "jumps": 0.0,  # how far a plan strays from source order
        "without_example": 0.0,  # 1 for a plan that has no example
        **dict.fromkeys(PLACEMENTS, 0.0),
    }

    def fit(self, training: TrainingSet) -> None:
        if self.config.collocate_correction:
            self.collocations.fit_target(training)

    def graph(self, batch: Batch, options: Options) -> Forest:
        config = self.config
        inputs = batch.ids
        foundation = batch.foundation
        pairs = self.neighbours.find(batch, None if config.ranking else 1)
        # An input that goes without an example is given an empty one, after all the real pairs.
        has_no_example = torch.bincount(pairs.sentence, minlength=len(inputs)) == 0
        all_go_without = config.ranking and config.without_example
        without_example = where_true(has_no_example | all_go_without)
        sentence = torch.cat([pairs.sentence, without_example])
        edit = _edit(batch, pairs, sentence, self.neighbours.costs)

        if config.reopen_all:
            reopened = edit.kept
        elif config.collocate_correction:
            reopened = edit.collocates(self.collocations.target_collocations)
        else:
            reopened = torch.zeros_like(edit.kept)
        plans = plan_edits(edit, reopened, sentence, config.placements)

        def by_plan(of_pairs: Tensor) -> Tensor:
            """Give each plan its pair's value, or 0 if it has no example."""
            return torch.cat([of_pairs, of_pairs.new_zeros(len(without_example))])[plans.pair]

        similarity = by_plan(pairs.similarity)
        example = by_plan(pairs.example + 1) - 1  # -1 for none
        placements = {name: plans.placement == number for number, name in enumerate(PLACEMENTS)}
        # Three kinds of arc: those that start and end a plan, with its features as a whole; those
        # that keep or drop an example's word; and those that translate input words afresh.
        lattice = LatticeBuilder(inputs, plans, sentence[plans.pair])
        lattice.add_ends(
            example,
            similarity=similarity,
            log_similarity=similarity.clamp(min=0.01).log(),
            plain_similarity=by_plan(foundation.examples.plain_similarity(inputs, pairs)),
            without_example=plans.pair >= len(pairs),
            jumps=_jumps(plans),
            **placements,
        )
        lattice.add_example_words(foundation.lexicon, similarity)
        lattice.add_options(options.without_gaps())
        return lattice.build()


def _edit(batch: Batch, pairs: Neighbours, sentence: Tensor, costs: SubstitutionCosts) -> Edit:
    """Compare the inputs `sentence` with the examples of `pairs`, and the rest with empty ones."""
    empty = Ragged.from_lengths(sentence[:0], sentence.new_zeros(len(sentence) - len(pairs)))
    real_examples = batch.foundation.examples[pairs.example]
    examples = AlignedCorpus.cat([real_examples, AlignedCorpus(empty, empty, empty)])
    words = batch.ids[sentence]
    partner = edit_alignment(costs(words, examples.source), words.lengths, examples.source.lengths)
    return Edit.compare(words, examples, partner)


def _jumps(plans: Plans) -> Tensor:
    """Measure how far each plan strays from source order: the sum of its skips, forth or back."""
    order = plans.owner.filter(plans.owner.values != NOBODY)  # input positions, in target order
    previous = order.values.roll(1).masked_fill(order.rank == 0, -1)
    is_other_word = order.values != previous  # two slots of one word make no skip
    skips = (order.values - previous - 1).abs() * is_other_word
    plan = order.owner  # a `Ragged` gives the row of each of its values
    return segment_sum(skips, plan, len(order))
