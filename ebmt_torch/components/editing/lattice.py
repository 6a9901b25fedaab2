"""The lattice of translations that a set of edit plans allows.

A *plan* lays out the translation of an input, after the translation of a similar stored example. It
is a row of *slots*. A slot may hold a word from the example, and may be *open* to other
translations. Its *owner* is the position of the input word that it translates. Each plan becomes a
chain of nodes, with an edge for each way to fill a slot or a run of slots. For the input "I like
coffee" and the example "I like tea / j' aime thé", the last slot is open:

    <s>  o--j'--o--aime--o--café-------o  </s>
                         '--du café----'

Open slots are filled by *options*: translations that the other components offer for spans of the
input. An edge's *label* has the words that it writes and its features. A *literal*, such as a
number, is copied from the input.

The lattice is stored as a forest, whose edges lead from a *tail* node to a *head* node. So an
edge's output starts with a NONTERMINAL, which stands for all that comes before the edge.

A `Ragged` is a flat tensor of `values` that is cut into rows, which start at its `offsets`.
`plans.owner` is one, with a row for each of N plans. NULL means no word, and `take(a, i)` is
`a[i]`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.components.editing.plans import NOBODY, Plans
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, expand, positions, take, where_true
from ebmt_torch.ops.segments import equal_ranges
from ebmt_torch.search.forest import ForestBuilder, Labels
from ebmt_torch.search.options import Options, copy_tokens
from ebmt_torch.text.vocabulary import BOS, EOS, NONTERMINAL, NULL, is_literal

_MAX_SLOTS = 8  # that one option may replace


class _Runs(NamedTuple):
    """Runs of slots that an option may replace, and the span of the input that each translates."""

    first_slot: Tensor  # among the slots of all plans
    slot_count: Tensor
    start: Tensor
    end: Tensor


def _after_nonterminal(outputs: Ragged) -> Ragged:
    """Put a NONTERMINAL before each output, and take out any NULL."""
    wrapped = outputs.wrap(NONTERMINAL, NULL)
    return wrapped.filter(wrapped.values != NULL)


def _appending(words: Tensor) -> Ragged:
    """Make outputs that append a word each, or nothing for NULL."""
    return _after_nonterminal(Ragged.from_lengths(words, torch.ones_like(words)))


def _windows(values: Tensor, fill: int) -> Tensor:
    """From [plans, slots] to [plans, slots, _MAX_SLOTS]: each slot's value and the next ones."""
    return pad(values, (0, _MAX_SLOTS - 1), value=fill).unfold(1, _MAX_SLOTS, 1)


def _replaceable_runs(plans: Plans) -> _Runs:
    """Find the runs of slots that an option may replace.

    Such a run has an open slot, and its owned slots are just those of one span of input words.
    """
    owner = plans.owner.padded(NOBODY)  # [plans, slots]
    is_owned = owner != NOBODY
    is_open = plans.owner.with_values(plans.is_open).padded() & is_owned
    width = owner.shape[1]

    # From here on, [plan, slot, n] is about the run from that slot to the n-th after it.
    start = _windows(owner.masked_fill(~is_owned, width), width).cummin(2).values
    end = _windows(owner + 1, 0).cummax(2).values
    # slots_before[plan, i] counts the slots whose owner stands before the input position i.
    slots_before = owner.new_zeros(len(owner), width + 1)
    slots_before = slots_before.scatter_add_(1, owner + 1, is_owned.long()).cumsum(1)
    span_slots = slots_before.gather(1, end.flatten(1)) - slots_before.gather(1, start.flatten(1))
    ends_owned = _windows(is_owned, 0)
    has_all_slots = ends_owned.cumsum(2) == span_slots.view_as(start)
    has_open_slot = _windows(is_open, 0).cumsum(2) > 0
    is_valid = has_all_slots & is_owned[:, :, None] & ends_owned & has_open_slot

    plan, slot, later_slots = is_valid.nonzero().T
    first_slot = take(plans.owner.offsets, plan) + slot
    return _Runs(first_slot, later_slots + 1, start[is_valid], end[is_valid])


class LatticeBuilder(ForestBuilder):
    """Builds the lattice of a set of plans.

    Each plan is a chain, with a node before and after each slot. The chains meet at the root.
    """

    def __init__(self, inputs: Ragged, plans: Plans, sentence: Tensor) -> None:
        """`sentence` [N] is each plan's input."""
        self.inputs = inputs
        self.plans = plans
        self.sentence = sentence
        slots = plans.owner
        self.plan_of_slot = slots.owner  # a Ragged's `owner` is the row of each value
        plan_of_node, level = expand(slots.lengths + 1)  # a node's level is its place in its chain
        sentences = positions(len(inputs), plan_of_node)
        self.roots = len(plan_of_node) + sentences
        # Each plan has one node more than it has slots.
        self.node_before = positions(len(slots.values), plan_of_node) + self.plan_of_slot
        root_level = (level.max() + 1).expand_as(sentences)
        super().__init__(
            level=torch.cat([level, root_level]),
            sentence=torch.cat([sentence[plan_of_node], sentences]),
            roots=self.roots,
        )

    def add_ends(self, example: Tensor, **features: Tensor) -> None:
        """Open each chain with <s>, and close it with </s>. The arguments [N] describe plans."""
        lengths = self.plans.owner.lengths
        first_node = self.plans.owner.offsets[:-1] + positions(len(lengths), lengths)
        opening = Ragged.from_lengths(torch.full_like(first_node, BOS), torch.ones_like(first_node))
        self.add(Labels.of(opening, **features).cut_from(example), first_node)
        closing = _appending(first_node.new_tensor([EOS]))
        self.add(Labels.of(closing), self.roots[self.sentence], first_node + lengths)

    def add_example_words(self, lexicon: Lexicon, similarity: Tensor) -> None:
        """Keep what the example offers. An unlinked word may also go, or yield to a synonym.

        `similarity` [N] is that of each plan's example to its input.
        """
        plans = self.plans
        slot = where_true(plans.matched)
        plan = self.plan_of_slot[slot]
        owner = plans.owner.values[slot]
        word = plans.word[slot]
        is_linked = owner != NOBODY
        is_written = word != NULL  # else the example leaves the input word untranslated
        input_token = self.inputs.offsets[self.sentence[plan]] + owner.clamp(min=0)
        source_word = self.inputs.values[input_token].masked_fill(~is_linked, NULL)
        target_given_source, source_given_target = lexicon(source_word, word).T
        output = torch.where(is_literal(word), copy_tokens(owner, word), word)
        keeping = Labels.of(
            _appending(output),
            kept=is_linked & is_written,
            kept_similarity=is_linked * similarity[plan],
            kept_lexical_target=target_given_source * (is_linked & is_written),
            kept_lexical_source=source_given_target * is_linked,
            kept_silent=~is_written,
            kept_open=plans.is_open[slot],
            kept_unlinked=~is_linked,
            kept_unlinked_probability=target_given_source * ~is_linked,
        )
        self._fill_slots(keeping, slot)

        unlinked = slot[~is_linked]
        dropping = Labels.of(_appending(slot.new_tensor([NULL])), dropped_unlinked=1)
        self._fill_slots(dropping, unlinked)

        changeable = unlinked[plans.is_open[unlinked]]
        row, synonym, log_prob = lexicon.synonyms_of(plans.word[changeable])
        replacing = Labels.of(_appending(synonym), synonyms=1, target_given_source=log_prob)
        self._fill_slots(replacing, changeable[row])

    def _fill_slots(self, labels: Labels, slot: Tensor) -> None:
        """Add an edge across each of these slots."""
        tail = self.node_before[slot]
        self.add(labels, tail + 1, tail)

    def add_options(self, options: Options) -> None:
        """Translate the open slots, alone or with their neighbours. `options` have no gaps."""
        labels = options.labels
        outputs = _after_nonterminal(labels.outputs)
        first_label = self.add_labels(Labels(outputs, labels.features, labels.names))

        # A run meets the options for its span, by a key of the span's first token and its width.
        runs = _replaceable_runs(self.plans)
        run_sentence = self.sentence[self.plan_of_slot[runs.first_slot]]
        run_keys = pack(self.inputs.offsets[run_sentence] + runs.start, runs.end - runs.start)
        start, end = options.spans[:, 0].T
        option_keys = pack(self.inputs.offsets[options.sentence] + start, end - start)
        option_keys, order = option_keys.sort(stable=True)
        run, sorted_option = equal_ranges(option_keys, run_keys)

        label = first_label + take(take(options.label, order), sorted_option)
        tail = take(take(self.node_before, runs.first_slot), run)
        head = tail + take(runs.slot_count, run)
        self.add_edges(label, head, tail)
