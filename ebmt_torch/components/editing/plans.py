"""Editing an example's translation, through its word links, into a plan for the input's.

An *example* is a stored sentence pair that is similar to the input. An edit alignment makes each
input word *face* a word of the example's source, or none. From that, an `Edit` says which of the
example's target words can stay, and which input words still need translating. A *plan* then lays
these out as a row of *slots*. A slot holds a word that the example lends, or an input word to
translate, or both: a lent word that the decoder may replace. The input word that a slot translates
is its *owner*.

Take the input "I like coffee", and the example "I like tea / j' aime thé". "I" and "like" are
*matched*, so their translations are *kept*. "Coffee" faces "tea", so "thé" is *replaced*:

    word      j'    aime   NULL
    owner     I     like   coffee
    is_open   no    no     yes

A *literal* is a number, a URL or the like, which is copied from the input. Two words *collocate* if
they often go together. A `Ragged` is a flat tensor of `values` that is cut into rows, and
`padded()` makes a matrix of it. `positions(n, like)` is `arange(n)`.

Shapes: P pairs of an input and an example; I words of an input; J and K words of an example's
source and target; N plans.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.hashing import hash_rows, pack
from ebmt_torch.ops.ragged import Ragged, length_mask, positions
from ebmt_torch.ops.segments import first_occurrences
from ebmt_torch.text.vocabulary import NULL, UNK, is_literal

# Where input words without a place in the example go: after their left neighbour, before
# their right one, or with each run of new words kept together in source order.
PLACEMENTS = ("follows_left", "precedes_right", "in_runs")
NOBODY = -1  # the owner of a slot that translates no input word


@dataclass(frozen=True)
class Edit:
    """How P examples differ from their inputs."""

    inputs: Ragged
    target: Ragged  # the examples' translations
    links: Tensor  # [P, I, K]: an input word has the links of the example's word that it faces
    matched: Tensor  # [P, I]: the example's translation of this word stands
    replaced: Tensor  # [P, K]: translates something that the input does not say
    kept: Tensor  # [P, K]: stays in the translation

    @staticmethod
    def compare(inputs: Ragged, examples: AlignedCorpus, partner: Tensor) -> "Edit":
        """`partner` [P, I] is the example's word that each input word faces, or -1 for none."""
        words = inputs.padded()
        source = examples.source.padded()
        target = examples.target.padded()
        example_links = examples.matrix(source.shape[1], target.shape[1])  # [P, J, K]
        has_partner = partner >= 0
        facing = partner.clamp(min=0)
        pair = positions(len(facing), facing)[:, None]
        links = example_links[pair, facing] & has_partner[:, :, None]

        matched = has_partner & (source.gather(1, facing) == words) & (words != UNK)
        matched &= links.any(2) | ~is_literal(words)  # a literal needs a link, to be copied
        is_in_input = torch.zeros_like(source).scatter_add_(1, facing, matched.long()) > 0  # [P, J]
        replaced = (example_links & ~is_in_input[:, :, None]).any(1)
        for _ in range(2):  # a word that shares its translation with a changed word changes too
            matched &= ~(links & replaced[:, None]).any(2)
            replaced |= (links & ~matched[:, :, None]).any(1)

        is_unlinked_literal = is_literal(target) & ~example_links.any(1)
        is_real = length_mask(examples.target.lengths, target.shape[1])
        kept = is_real & ~replaced & ~is_unlinked_literal
        return Edit(inputs, examples.target, links, matched, replaced, kept)

    def collocates(self, model: CollocationModel) -> Tensor:
        """Mark the kept words [P, K] that collocate with a replaced word, and so may change too.

        The strength of the two must be above the mean of the sentence's pairs of words (Liu, Li,
        Liu and Wang, 2012, §3.3).
        """
        lengths = self.target.lengths
        strength: Tensor = model(self.target.padded(), lengths)  # [P, K, K]
        pair_counts = (lengths * (lengths - 1)).clamp(min=1)
        mean = strength.sum((1, 2)) / pair_counts
        is_strong = strength > mean[:, None, None]
        return self.kept & (is_strong & self.replaced[:, None]).any(2)


@dataclass(frozen=True)
class Plans:
    """N rows of slots. Each lays out the translation of an input, after one example."""

    pair: Tensor  # [N]: the (input, example) pair that each plan comes from
    placement: Tensor  # [N]: which of PLACEMENTS it follows
    owner: Ragged  # by slot: the input position that it translates, or NOBODY
    word: Tensor  # by slot: the example's word, or NULL
    matched: Tensor  # by slot: the example's word may stay, or its lack of one if that is NULL
    is_open: Tensor  # by slot: other translations may replace it


def _slot_places(edit: Edit) -> Tensor:
    """Say where each input word would go under each of the PLACEMENTS [3, P, I].

    The scale is that of target positions: 2.4 is just after the example's target word 2.
    """
    input_width, target_width = edit.links.shape[1:]
    target_position = positions(target_width, edit.links)
    input_position = positions(input_width, edit.links)
    first_link = torch.where(edit.links, target_position, target_width).amin(2)  # [P, I]
    last_link = torch.where(edit.links, target_position, -1).amax(2)
    is_linked = last_link >= 0

    # A word with links goes to its first. Another goes beside the nearest word that has some.
    left_neighbour = torch.where(is_linked, input_position, 0).cummax(1).values
    backwards = torch.where(is_linked, input_position, input_width - 1).flip(1)
    right_neighbour = backwards.cummin(1).values.flip(1)
    after_left = torch.where(is_linked, first_link, last_link.gather(1, left_neighbour) + 0.4)
    before_right = torch.where(is_linked, first_link, first_link.gather(1, right_neighbour) - 0.4)

    # The new words between two matched ones are a run. All go to the first link that any has.
    run = edit.matched.cumsum(1)
    first_link_if_new = first_link.masked_fill(edit.matched, target_width)
    first_link_by_run = first_link.new_full((len(run), input_width + 1), target_width)
    first_link_by_run.scatter_reduce_(1, run, first_link_if_new, "amin")
    run_place = first_link_by_run.gather(1, run)
    is_in_linked_run = ~edit.matched & (run_place < target_width)
    in_runs = torch.where(is_in_linked_run, run_place, after_left)
    return torch.stack([after_left, before_right, in_runs])


def plan_edits(edit: Edit, reopened: Tensor, sentence: Tensor, placements: int) -> Plans:
    """Make a plan for each pair and each of the first `placements`, and keep the distinct ones.

    `reopened` [P, K] marks the kept words that may change. `sentence` [P] is each pair's input.
    """
    input_width, target_width = edit.links.shape[1:]
    input_position = positions(input_width, edit.links)

    # A kept target word is owned by the first matched input word that links to it.
    lends = edit.links & edit.matched[:, :, None] & edit.kept[:, None]  # [P, I, K]
    owner = torch.where(lends, input_position[:, None], input_width).amin(1)  # [P, K]
    is_owner = (owner[:, None] == input_position[:, None]).any(2)  # [P, I]
    owner = owner.masked_fill(owner == input_width, NOBODY)
    input_is_open = ~edit.matched | (lends & reopened[:, None]).any(2)
    owner_is_open = input_is_open.gather(1, owner.clamp(min=0))
    target_is_open = torch.where(owner == NOBODY, reopened, owner_is_open)

    # There is a slot for each kept target word, and for each input word that owns none of those.
    # The columns are the K target words and then the I input words; a stable sort settles ties.
    needs_slot = length_mask(edit.inputs.lengths, input_width) & ~is_owner
    has_slot = torch.cat([edit.kept, needs_slot], 1)
    target_places = positions(target_width, owner).expand(placements, len(owner), target_width)
    places = torch.cat([target_places, _slot_places(edit)[:placements]], 2).transpose(0, 1)
    order = places.argsort(dim=2, stable=True)  # [P, placements, K + I]

    def in_order(columns: Tensor) -> Tensor:
        """From [P, K + I] to a sorted row for each pair and placement."""
        return columns[:, None].expand_as(order).gather(2, order).flatten(0, 1)

    is_slot = in_order(has_slot)

    def by_slot(of_target: Tensor, of_input: Tensor) -> Ragged:
        columns = torch.cat([of_target, of_input.expand_as(is_owner)], 1)
        return Ragged.from_mask(in_order(columns), is_slot)

    owners = by_slot(owner, input_position)
    words = by_slot(edit.target.padded(), torch.full_like(input_position, NULL))
    matched = by_slot(edit.kept, edit.matched)
    is_open = by_slot(target_is_open, input_is_open)

    # Two plans of one input are the same if all their slots are.
    slot_keys = pack(4 * owners.values + 2 * matched.values + is_open.values, words.values)
    plan_keys = hash_rows(owners.with_values(slot_keys)) + sentence.repeat_interleave(placements)
    distinct = first_occurrences(plan_keys)
    return Plans(
        pair=distinct // placements,
        placement=distinct % placements,
        owner=owners[distinct],
        word=words[distinct].values,
        matched=matched[distinct].values,
        is_open=is_open[distinct].values,
    )
