"""How far the words of a source and of its translation account for each other.

Nothing is aligned here. The lexicon says which words can translate each other, and how much content
a word has: the share of its uses in the corpus that have a link. So an article hardly counts.
`WordFacts` reads both from the lexicon. For the source "red car", the four counts find these
faults:

    voiture                 "red" is untranslated
    grande voiture rouge    "grande" is uncaused
    voiture auto rouge      "car" is translated twice
    voiture rouge rouge     "rouge" is repeated, and "red" is translated twice

Shapes: C candidate translations, with I source words and J target words. NULL is the padding.
"""

import torch
from torch import Tensor

from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.models.grammar.extraction import SOURCE, TARGET
from ebmt_torch.ops.ragged import take
from ebmt_torch.text.vocabulary import NULL

_SURE_LINK = 0.1  # from this probability on, in either direction, two words translate each other


def _uses(words: Tensor) -> Tensor:
    """Count for each of the words [C, L] how often its row has it."""
    return (words[:, :, None] == words[:, None]).sum(2)


def unaccounted(sources: Tensor, row: Tensor, target: Tensor, facts: WordFacts) -> Tensor:
    """Count the words [C, 4] that are untranslated, uncaused, translated twice, and repeated.

    `target` [C, J] are padded ids, and each translates a `row` [C] of `sources` [B, I]. The counts
    are weighted, so not whole.
    """
    source = take(sources, row)  # [C, I]
    is_pair = (source != NULL)[:, :, None] & (target != NULL)[:, None]
    row_of_word = row.repeat_interleave(target.shape[1])
    log_probs = facts.foundation.lexicon.against_sources(sources, row_of_word, target.flatten())
    log_probs = log_probs.unflatten(0, target.shape).permute(3, 0, 2, 1).contiguous()
    target_given_source, source_given_target = log_probs.exp() * is_pair  # [C, I, J] each
    # From 0 to 1: how sure it is that the two words translate each other.
    link = (torch.maximum(target_given_source, source_given_target) / _SURE_LINK).clamp(max=1)
    source_content = (1 - facts.unlinked(source, SOURCE)) * facts.is_known(source)  # [C, I]
    target_content = (1 - facts.unlinked(target, TARGET)) * facts.is_known(target)  # [C, J]
    source_uses = _uses(source)
    target_uses = _uses(target)

    untranslated = source_content.square() * (1 - link.amax(2))
    uncaused = target_content.square() * (1 - link.amax(1))
    # The target words that point back at a source word should add up to its own uses.
    translations_per_use = source_given_target.sum(2) / source_uses
    twice = (translations_per_use - 1).clamp(min=0) * (source_content > 0)
    # A word may be said again if it translates a word that the source says again.
    has_repeated_cause = (link * (source_uses > 1)[:, :, None]).amax(1)
    repeated = target_content * (1 - 1 / target_uses) * (1 - has_repeated_cause)
    return torch.stack([untranslated.sum(1), uncaused.sum(1), twice.sum(1), repeated.sum(1)], 1)
