"""Editing an example's target through its word alignment, into a row of slots.

A slot holds a word that the example lends, or an input word that needs translating, or both:
a lent word that the lattice may replace.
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
    """How P examples differ from their inputs. I counts input words, K target words."""

    inputs: Ragged
    target: Ragged
    links: Tensor  # [P, I, K], through the example's word that each input word faces
    matched: Tensor  # [P, I]: the example's translation of this word stands
    replaced: Tensor  # [P, K]: translates something that the input does not say
    kept: Tensor  # [P, K]

    @staticmethod
    def compare(inputs: Ragged, examples: AlignedCorpus, partner: Tensor) -> "Edit":
        words = inputs.padded()
        source = examples.source.padded()
        target = examples.target.padded()
        own_links = examples.matrix(source.shape[1], target.shape[1])
        facing = partner.clamp(min=0)
        links = (
            own_links[positions(len(facing), facing)[:, None], facing] & (partner >= 0)[:, :, None]
        )
        matched = (partner >= 0) & (source.gather(1, facing) == words) & (words != UNK)
        matched &= links.any(2) | ~is_literal(words)
        found = torch.zeros_like(source).scatter_add_(1, facing, matched.long()) > 0
        replaced = (own_links & ~found[:, :, None]).any(1)
        for _ in range(2):  # a word that shares its translation with a changed word changes too
            matched &= ~(links & replaced[:, None]).any(2)
            replaced |= (links & ~matched[:, :, None]).any(1)
        stray_literal = is_literal(target) & ~own_links.any(1)
        kept = length_mask(examples.target.lengths, target.shape[1]) & ~replaced & ~stray_literal
        return Edit(inputs, examples.target, links, matched, replaced, kept)

    def collocates(self, model: CollocationModel) -> Tensor:
        """[P, K]: kept words whose r with a replaced word is above the sentence's mean (§3.3)."""
        lengths = self.target.lengths
        strength: Tensor = model(self.target.padded(), lengths)
        mean = strength.sum((1, 2)) / (lengths * (lengths - 1)).clamp(min=1)
        return self.kept & ((strength > mean[:, None, None]) & self.replaced[:, None]).any(2)


@dataclass(frozen=True)
class Plans:
    """N rows of slots. Each lays out the translation of an input, after one example."""

    pair: Tensor  # [N]: the (input, example) pair that each plan comes from
    placement: Tensor  # [N]
    owner: Ragged  # by slot: the input position that it translates, or NOBODY
    word: Tensor  # by slot: the example's word, or NULL
    matched: Tensor  # by slot: what the example offers, a word or silence, may stand
    is_open: Tensor  # by slot: other translations may replace it


def _slot_places(edit: Edit) -> Tensor:
    """[placements, P, I]: where each input word would go, on the scale of target positions."""
    count, size = edit.links.shape[1:]
    column = positions(size, edit.links)
    place = positions(count, edit.links)
    first = torch.where(edit.links, column, size).amin(2)
    last = torch.where(edit.links, column, -1).amax(2)
    anchored = last >= 0
    left = torch.where(anchored, place, 0).cummax(1).values
    right = torch.where(anchored, place, count - 1).flip(1).cummin(1).values.flip(1)
    after_left = torch.where(anchored, first, last.gather(1, left) + 0.4)
    before_right = torch.where(anchored, first, first.gather(1, right) - 0.4)
    run = edit.matched.cumsum(1)
    run_first = first.new_full((len(run), count + 1), size)
    run_first.scatter_reduce_(1, run, first.masked_fill(edit.matched, size), "amin")
    run_first = run_first.gather(1, run)
    in_runs = torch.where(~edit.matched & (run_first < size), run_first, after_left)
    return torch.stack([after_left, before_right, in_runs])


def plan_edits(edit: Edit, reopened: Tensor, sentence: Tensor, placements: int) -> Plans:
    """The distinct plans of each input. `reopened` [P, K] marks kept words that may change."""
    count, size = edit.links.shape[1:]
    place = positions(count, edit.links)
    lends = edit.links & edit.matched[:, :, None] & edit.kept[:, None]
    owner = torch.where(lends, place[:, None], count).amin(1)
    owns = (owner[:, None] == place[:, None]).any(2)
    owner = owner.masked_fill(owner == count, NOBODY)
    input_open = ~edit.matched | (lends & reopened[:, None]).any(2)
    target_open = torch.where(owner == NOBODY, reopened, input_open.gather(1, owner.clamp(min=0)))

    # Columns are the K target words and then the I input words; a stable sort settles ties.
    exists = torch.cat([edit.kept, length_mask(edit.inputs.lengths, count) & ~owns], 1)
    own_places = positions(size, place).expand(placements, len(owner), size)
    places = torch.cat([own_places, _slot_places(edit)[:placements]], 2).transpose(0, 1)
    order = places.argsort(dim=2, stable=True)
    mask = exists[:, None].expand_as(order).gather(2, order).flatten(0, 1)

    def arrange(of_target: Tensor, of_input: Tensor) -> Ragged:
        table = torch.cat([of_target, of_input.expand_as(owns)], 1)[:, None].expand_as(order)
        return Ragged.from_mask(table.gather(2, order).flatten(0, 1), mask)

    columns = [
        arrange(owner, place),
        arrange(edit.target.padded(), torch.full_like(place, NULL)),
        arrange(edit.kept, edit.matched),
        arrange(target_open, input_open),
    ]
    owners, words, matched, is_open = (column.values for column in columns)
    slots = columns[0].with_values(pack(4 * owners + 2 * matched + is_open, words))
    distinct = first_occurrences(hash_rows(slots) + sentence.repeat_interleave(placements))
    chosen = [column[distinct] for column in columns]
    values = (column.values for column in chosen[1:])
    return Plans(distinct // placements, distinct % placements, chosen[0], *values)
