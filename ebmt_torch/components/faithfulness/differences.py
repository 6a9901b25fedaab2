"""Where inputs differ from their near examples, and whether translations follow the inputs there.

Shapes: P pairs of an input and an example; I words of an input; K and J of an example's source and
target; L of a translation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.text.vocabulary import NULL

# The nearer an example is, the likelier it is copied, and the less a word's absence is a matter
# of style. So a word must show if the share of its uses with no link is at most
# _STRICTNESS * (match - _NO_WORDS_AT). At a match of 0.7 that is 20%, and at 0.9 it is 45%.
_STRICTNESS = 1.3
_NO_WORDS_AT = 0.55
_TARGET_ALLOWANCE = 0.1  # more, as a target language's little words are often left unlinked
_LIGHT_EDIT = 0.75  # from this match on, rare words must show too
_CUT_MATCH = 0.8  # the least that an input counts for, if it only drops words or only adds them
_AS_GOOD = 0.03  # of an old word's affinity: a new word with as much may keep its translation
_LITTLE_WORD = 0.3  # a target word that is unlinked oftener cannot stand for an unknown meaning
_FEW_WORDS = 2  # the most that a small cut takes out


@dataclass(frozen=True)
class _Edit:
    """The words of an input and of its example's source, and which of them the two share."""

    words: Tensor  # [P, I]
    source: Tensor  # [P, K]
    is_shared: Tensor  # [P, I]
    is_kept: Tensor  # [P, K]

    @staticmethod
    def of(inputs: Ragged, comparison: Comparison) -> "_Edit":
        words = inputs[comparison.pairs.sentence].padded()
        is_kept = comparison.matched().padded()
        spare = words.shape[1]
        place = comparison.place[:, 1 : is_kept.shape[1] + 1].masked_fill(~is_kept, spare)
        is_shared = pad(torch.zeros_like(words), (0, 1)).scatter_(1, place, 1)[:, :-1] > 0
        return _Edit(words, comparison.examples.source.padded(), is_shared, is_kept)

    @property
    def sizes(self) -> tuple[Tensor, Tensor]:
        """[P, 1] each: how many words were put in, and how many taken out."""
        added = ~self.is_shared & (self.words != NULL)
        removed = ~self.is_kept & (self.source != NULL)
        return added.sum(1, keepdim=True), removed.sum(1, keepdim=True)

    def successors(self, old: Tensor, is_new: Tensor) -> Tensor:
        """[P, I, J]: the input words that may take over from the source words at `old` [P, J].

        Those are all that were put in. But a word that has changed places with another, as in
        "Mary loves Tom", may not keep its translation in the old place.
        """
        place = self.is_shared.cumsum(1)[:, :, None]
        own = self.is_kept.cumsum(1).gather(1, old)
        is_here = place == own[:, None]  # a place is known by the shared words before it
        is_replaced = (is_here & is_new[:, :, None]).any(1, keepdim=True)
        has_moved = ((self.words[:, :, None] == self.source[:, None]) & ~self.is_kept[:, None]).any(
            2
        )
        return ~self.is_shared[:, :, None] & (is_here | ~(is_replaced & has_moved[:, :, None]))


@dataclass(frozen=True)
class Differences:
    """The words that a translation must show, and those of its example that it must not keep."""

    sentence: Tensor  # [P]
    words: Tensor  # [P, I]: the input's
    is_shared: Tensor  # [P, I]: with the example
    is_new: Tensor  # [P, I]: the example lacks it here, and its meaning must show
    target: Tensor  # [P, J]: the example's
    is_taken: Tensor  # [P, J]: it translates a shared word
    is_stale: Tensor  # [P, J]: it translates an old word, which the input lacks, and no new one
    needed: Tensor  # [P, J]: the affinity that another source word needs, to keep a stale one

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Differences":
        return Differences(*(take(column, rows) for column in vars(self).values()))

    @staticmethod
    def of(inputs: Ragged, comparison: Comparison, facts: WordFacts) -> "Differences":
        edit = _Edit.of(inputs, comparison)
        target = comparison.examples.target.padded()
        words = edit.words
        source = edit.source
        (added, removed) = edit.sizes
        match = comparison.pairs.similarity[:, None]
        match = torch.where(added * removed == 0, match.clamp(min=_CUT_MATCH), match)
        most = _STRICTNESS * (match - _NO_WORDS_AT)
        is_light = match >= _LIGHT_EDIT
        is_new = ~edit.is_shared & (facts.surely_unlinked(words) <= most)
        is_new &= is_light | facts.is_well_known(words)
        is_old = ~edit.is_kept & (facts.unlinked(source, 0) <= most)

        # The lexicon stands in for the links of a target word that has none.
        affinity = facts.affinity(source[:, :, None], target[:, None])  # [P, K, J]
        links = comparison.examples.matrix(*affinity.shape[1:])
        is_best = (affinity > 0) & (affinity == affinity.amax(1, keepdim=True))
        links = torch.where(links.any(1, keepdim=True), links, is_best)
        to_kept = links & edit.is_kept[:, :, None]
        to_old, origin = (affinity * (links & is_old[:, :, None])).max(1)  # [P, J]
        is_taken = to_kept.any(1) & ~(is_light & (to_old > (affinity * to_kept).amax(1)))

        to_new = facts.affinity(words[:, :, None], target[:, None])
        to_new = (to_new * edit.successors(origin, is_new)).amax(1)
        is_stale = ~is_taken & (to_new < _AS_GOOD * to_old)
        # If a word was taken out whose translation is not known, it is among those with no cause.
        is_lost = is_old & facts.is_well_known(source) & ~(links & (affinity > 0)).any(2)
        is_small_cut = (added == 0) & (removed <= _FEW_WORDS) & is_lost.any(1, keepdim=True)
        is_stale |= is_small_cut & ~links.any(1)
        is_stale &= facts.unlinked(target, 1) <= most + _TARGET_ALLOWANCE
        of_input = comparison.pairs.sentence, words, edit.is_shared, is_new
        return Differences(*of_input, target, is_taken, is_stale, _AS_GOOD * to_old)

    def faults(self, texts: Ragged, facts: WordFacts) -> tuple[Tensor, Tensor]:
        """[P] each, for a translation of each pair: the new words it lacks, the stale it keeps."""
        text = texts.padded()
        is_same = (text[:, :, None] == self.target[:, None]) & (text != NULL)[:, :, None]
        uses = (text[:, :, None] == text[:, None]).sum(2)  # [P, L]
        affinity = facts.affinity(self.words[:, :, None], text[:, None])  # [P, I, L]
        has_cause = (affinity > 0).any(1)

        # A word is free to show a new one if it stands oftener than the shared words need it.
        is_free = uses > (is_same & self.is_taken[:, None]).sum(2)
        is_fresh = ~has_cause & ~is_same.any(2) & (facts.unlinked(text, 1) <= _LITTLE_WORD)
        may_show = is_fresh[:, None] & ~facts.is_well_known(self.words)[:, :, None]
        is_shown = (((affinity > 0) & is_free[:, None]) | may_show).any(2)

        # A stale word is kept if it stands beside an old neighbour or has no cause at all, and is
        # not the best that the translation has for a shared word.
        beside = pad(is_same, (1, 1, 1, 1))
        beside[:, 0, 0] = True
        in_place = beside[:, :-2, :-2] | beside[:, 2:, 2:]  # [P, L, J]
        is_best = (affinity > 0) & (affinity == affinity.amax(2, keepdim=True))
        claims = (is_best & self.is_shared[:, :, None]).sum(1)
        is_spare = uses > claims.maximum((is_same & ~self.is_stale[:, None]).sum(2))
        is_kept = is_same & is_spare[:, :, None] & (in_place | ~has_cause[:, :, None])
        return (self.is_new & ~is_shown).sum(1), (is_kept.any(1) & self.is_stale).sum(1)
