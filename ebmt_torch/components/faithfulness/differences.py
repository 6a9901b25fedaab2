"""Where inputs differ from their near examples, and whether translations follow the inputs there.

An *example* is a stored sentence pair, and a `Comparison` says which words of its source the input
has too. `Differences.of` sorts the words as below, and `faults` then judges a translation.

Take the input "Tom sells cars" and the example "Tom buys cars". "Tom" and "cars" are *shared*.
"Sells" is *new*, and its meaning must show in the translation. "Buys" is *old*, and its translation
in the example's target is *stale*, so it must not be kept. Words that the corpus often leaves
without a link, such as articles, count as none of these.

The *affinity* of a source word and a target word is p(target | source) * p(source | target), or 0
if they are no translations; `WordFacts` reads it from the lexicon. An example's *match* is its
similarity to the input, from 0 to 1. An input with a high match is a *light edit* of the example,
and one that only drops words from it is a *cut*. NULL is the padding.

Shapes: P pairs of an input and an example; I words of an input; K and J of an example's source and
target; L of a translation.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.models.grammar.extraction import SOURCE, TARGET
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.text.vocabulary import NULL

# The nearer an example is, the likelier it is copied, and the less a word's absence is a matter
# of style. So a word must show if the share of its uses with no link is at most
# _STRICTNESS * (match - _NO_WORDS_AT). At a match of 0.7 that is 20%, and at 0.9 it is 45%.
_STRICTNESS = 1.3
_NO_WORDS_AT = 0.55
_TARGET_ALLOWANCE = 0.1  # is added to that share for target words, which are oftener unlinked
_LIGHT_EDIT = 0.75  # from this match on, rare words must show too
_CUT_MATCH = 0.8  # the match is raised to this if the input only drops words or only adds them
_AS_GOOD = 0.03  # a new word with this share of an old one's affinity may keep its translation
_LITTLE_WORD = 0.3  # a target word that is unlinked more often than this is no content word
_FEW_WORDS = 2  # a cut is small if it drops at most this many words


@dataclass(frozen=True)
class _Edit:
    """The words of an input and of its example's source, and which of them the two share."""

    words: Tensor  # [P, I]
    source: Tensor  # [P, K]
    is_shared: Tensor  # [P, I]: the example has it too
    is_kept: Tensor  # [P, K]: the input has it too

    @staticmethod
    def of(inputs: Ragged, comparison: Comparison) -> "_Edit":
        words = inputs[comparison.pairs.sentence].padded()
        is_kept = comparison.matched().padded()
        # Each kept word marks its position in the input. The others mark a spare last column.
        spare = words.shape[1]
        position = comparison.place[:, 1 : is_kept.shape[1] + 1].masked_fill(~is_kept, spare)
        marks = pad(torch.zeros_like(words), (0, 1)).scatter_(1, position, 1)
        is_shared = marks[:, :-1] > 0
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
        # A place is known by the number of shared words before it.
        place = self.is_shared.cumsum(1)[:, :, None]
        old_place = self.is_kept.cumsum(1).gather(1, old)
        is_in_old_place = place == old_place[:, None]
        is_replaced = (is_in_old_place & is_new[:, :, None]).any(1, keepdim=True)  # [P, 1, J]
        is_same_word = self.words[:, :, None] == self.source[:, None]  # [P, I, K]
        has_moved = (is_same_word & ~self.is_kept[:, None]).any(2)  # it was taken out elsewhere
        has_swapped = is_replaced & has_moved[:, :, None]
        return ~self.is_shared[:, :, None] & (is_in_old_place | ~has_swapped)


def _links(comparison: Comparison, affinity: Tensor) -> Tensor:
    """Give the examples' links [P, K, J]. A target word that has none gets its best by affinity."""
    _, source_width, target_width = affinity.shape
    links = comparison.examples.matrix(source_width, target_width)
    is_best = (affinity > 0) & (affinity == affinity.amax(1, keepdim=True))
    return torch.where(links.any(1, keepdim=True), links, is_best)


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
        columns = [getattr(self, field.name) for field in fields(self)]
        return Differences(*[take(column, rows) for column in columns])

    @staticmethod
    def of(inputs: Ragged, comparison: Comparison, facts: WordFacts) -> "Differences":
        """Find the new and the stale words of each pair of a comparison."""
        edit = _Edit.of(inputs, comparison)
        words = edit.words
        source = edit.source
        target = comparison.examples.target.padded()

        # Which of the words that differ say enough to matter.
        added, removed = edit.sizes
        match = comparison.pairs.similarity[:, None]
        only_adds_or_drops = added * removed == 0
        match = torch.where(only_adds_or_drops, match.clamp(min=_CUT_MATCH), match)
        most_unlinked = _STRICTNESS * (match - _NO_WORDS_AT)
        is_light_edit = match >= _LIGHT_EDIT
        is_new = ~edit.is_shared & (facts.surely_unlinked(words) <= most_unlinked)
        is_new &= is_light_edit | facts.is_well_known(words)
        is_old = ~edit.is_kept & (facts.unlinked(source, SOURCE) <= most_unlinked)

        # A target word is taken, and so not stale, if it links to a shared word. After a light
        # edit, that does not hold if it also links to an old word with a higher affinity.
        affinity = facts.affinity(source[:, :, None], target[:, None])  # [P, K, J]
        links = _links(comparison, affinity)
        links_to_kept = links & edit.is_kept[:, :, None]
        kept_affinity = (affinity * links_to_kept).amax(1)  # [P, J]
        old_affinity, old_position = (affinity * (links & is_old[:, :, None])).max(1)  # [P, J]
        is_taken = links_to_kept.any(1) & ~(is_light_edit & (old_affinity > kept_affinity))

        # Another target word is stale, unless a word that was put in translates it well enough.
        needed = _AS_GOOD * old_affinity
        new_affinity = facts.affinity(words[:, :, None], target[:, None])
        new_affinity = (new_affinity * edit.successors(old_position, is_new)).amax(1)  # [P, J]
        is_stale = ~is_taken & (new_affinity < needed)

        # A small cut may drop a word whose translation was not found in the example's target. That
        # translation is probably one of the unlinked target words, so those count as stale.
        has_translation = (links & (affinity > 0)).any(2)
        is_untraced = is_old & facts.is_well_known(source) & ~has_translation
        is_small_cut = (added == 0) & (removed <= _FEW_WORDS) & is_untraced.any(1, keepdim=True)
        is_stale |= is_small_cut & ~links.any(1)
        is_stale &= facts.unlinked(target, TARGET) <= most_unlinked + _TARGET_ALLOWANCE
        return Differences(
            sentence=comparison.pairs.sentence,
            words=words,
            is_shared=edit.is_shared,
            is_new=is_new,
            target=target,
            is_taken=is_taken,
            is_stale=is_stale,
            needed=needed,
        )

    def faults(self, texts: Ragged, facts: WordFacts) -> tuple[Tensor, Tensor]:
        """For a translation of each pair, count the new words it lacks and the stale it keeps."""
        text = texts.padded()  # [P, L]
        is_word = (text != NULL)[:, :, None]
        is_same = (text[:, :, None] == self.target[:, None]) & is_word  # [P, L, J]
        uses = (text[:, :, None] == text[:, None]).sum(2)  # [P, L]: how often its row has each word
        affinity = facts.affinity(self.words[:, :, None], text[:, None])  # [P, I, L]
        translates = affinity > 0
        has_cause = translates.any(1)  # [P, L]

        # A word of the translation can translate a new word only if it has a use left over, after
        # those that translate shared words.
        is_free = uses > (is_same & self.is_taken[:, None]).sum(2)
        # A rare input word may have translations that the lexicon lacks. So any content word may
        # show it that has no other cause, and that the example does not have.
        is_content = facts.unlinked(text, TARGET) <= _LITTLE_WORD
        is_fresh = ~has_cause & ~is_same.any(2) & is_content
        may_show = is_fresh[:, None] & ~facts.is_well_known(self.words)[:, :, None]
        is_shown = ((translates & is_free[:, None]) | may_show).any(2)  # [P, I]
        lacking = (self.is_new & ~is_shown).sum(1)

        # A word is in its old place if the word before or after it is as in the example.
        bordered = pad(is_same, (1, 1, 1, 1))
        bordered[:, 0, 0] = True  # the starts of the two sentences count as the same word
        is_in_old_place = bordered[:, :-2, :-2] | bordered[:, 2:, 2:]  # [P, L, J]
        # A word is spare if the translation uses it more often than can be explained: by shared
        # words whose best translation it is, or by its uses in the example that are not stale.
        is_best = translates & (affinity == affinity.amax(2, keepdim=True))
        claims = (is_best & self.is_shared[:, :, None]).sum(1)
        fair_uses = (is_same & ~self.is_stale[:, None]).sum(2)
        is_spare = uses > claims.maximum(fair_uses)
        is_kept = is_same & is_spare[:, :, None] & (is_in_old_place | ~has_cause[:, :, None])
        kept = (is_kept.any(1) & self.is_stale).sum(1)
        return lacking, kept
