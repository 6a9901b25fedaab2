"""The lattice of translations that a set of edit plans allows."""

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


def _after_nonterminal(outputs: Ragged) -> Ragged:
    wrapped = outputs.wrap(NONTERMINAL, NULL)
    return wrapped.filter(wrapped.values != NULL)


def _appending(words: Tensor) -> Ragged:
    """Outputs that append a word each, or nothing for NULL."""
    return _after_nonterminal(Ragged.from_lengths(words, torch.ones_like(words)))


def _replaceable_runs(plans: Plans) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Runs of slots, one of them open, that are all the slots of a span of input words.

    Returns each run's first slot, its number of slots, and the span's start and end.
    """
    owner = plans.owner.padded(NOBODY)
    owned = owner != NOBODY
    is_open = plans.owner.with_values(plans.is_open).padded() & owned
    width = owner.shape[1]

    def windows(values: Tensor, fill: int) -> Tensor:
        return pad(values, (0, _MAX_SLOTS - 1), value=fill).unfold(1, _MAX_SLOTS, 1)

    start = windows(owner.masked_fill(~owned, width), width).cummin(2).values
    end = windows(owner + 1, 0).cummax(2).values
    slots_before = (
        owner.new_zeros(len(owner), width + 1).scatter_add_(1, owner + 1, owned.long()).cumsum(1)
    )
    needed = slots_before.gather(1, end.flatten(1)) - slots_before.gather(1, start.flatten(1))
    whole = windows(owned, 0).cumsum(2) == needed.view_as(start)
    valid = whole & owned[:, :, None] & windows(owned, 0) & (windows(is_open, 0).cumsum(2) > 0)
    plan, slot, extra = valid.nonzero().T
    return take(plans.owner.offsets, plan) + slot, extra + 1, start[valid], end[valid]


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
        plan, level = expand(slots.lengths + 1)
        numbers = positions(len(inputs), plan)
        self.roots = len(plan) + numbers
        self.before = positions(len(slots.values), plan) + slots.owner  # each slot's first node
        root_level = (level.max() + 1).expand_as(numbers)
        super().__init__(
            torch.cat([level, root_level]), torch.cat([sentence[plan], numbers]), self.roots
        )

    def add_ends(self, example: Tensor, **features: Tensor) -> None:
        """Open and close the chains. `example` and `features` describe whole plans."""
        lengths = self.plans.owner.lengths
        first = self.plans.owner.offsets[:-1] + positions(len(lengths), lengths)
        opening = Ragged.from_lengths(torch.full_like(first, BOS), torch.ones_like(first))
        self.add(Labels.of(opening, **features).cut_from(example), first)
        self.add(
            Labels.of(_appending(first.new_tensor([EOS]))),
            self.roots[self.sentence],
            first + lengths,
        )

    def add_example_words(self, lexicon: Lexicon, similarity: Tensor) -> None:
        """Keep what the example offers. An unlinked word may also go, or yield to a synonym."""
        plans = self.plans
        slot = where_true(plans.matched)
        plan = plans.owner.owner[slot]
        owner = plans.owner.values[slot]
        word = plans.word[slot]
        linked = owner != NOBODY
        spoken = word != NULL
        source = self.inputs.values[self.inputs.offsets[self.sentence[plan]] + owner.clamp(min=0)]
        forth, back = lexicon(source.masked_fill(~linked, NULL), word).T
        labels = Labels.of(
            _appending(torch.where(is_literal(word), copy_tokens(owner, word), word)),
            kept=linked & spoken,
            kept_similarity=linked * similarity[plan],
            kept_lexical_target=forth * (linked & spoken),
            kept_lexical_source=back * linked,
            kept_silent=~spoken,
            kept_open=plans.is_open[slot],
            kept_unlinked=~linked,
            kept_unlinked_probability=forth * ~linked,
        )
        self.add(labels, self.before[slot] + 1, self.before[slot])

        loose = slot[~linked]
        dropping = Labels.of(_appending(slot.new_tensor([NULL])), dropped_unlinked=1)
        self.add(dropping, self.before[loose] + 1, self.before[loose])
        loose = loose[plans.is_open[loose]]
        row, synonym, prob = lexicon.synonyms_of(plans.word[loose])
        labels = Labels.of(_appending(synonym), synonyms=1, target_given_source=prob)
        self.add(labels, self.before[loose[row]] + 1, self.before[loose[row]])

    def add_options(self, options: Options) -> None:
        """Translate the open slots, alone or with their neighbours. `options` have no gaps."""
        labels = options.labels
        base = self.add_labels(
            Labels(_after_nonterminal(labels.outputs), labels.features, labels.names)
        )
        slot, size, start, end = _replaceable_runs(self.plans)
        shift = self.inputs.offsets[self.sentence[self.plans.owner.owner[slot]]]
        wanted = pack(shift + start, end - start)
        start, end = options.spans[:, 0].T
        offered, order = pack(self.inputs.offsets[options.sentence] + start, end - start).sort(
            stable=True
        )
        run, option = equal_ranges(offered, wanted)
        label = take(take(options.label, order), option)
        tail = take(take(self.before, slot), run)
        self.add_edges(base + label, tail + take(size, run), tail)
