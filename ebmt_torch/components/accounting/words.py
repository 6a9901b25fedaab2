"""How far the words of a source and of its translation account for each other.

Shapes: C candidates, with I source words and J target words.
"""

import torch
from torch import Tensor

from ebmt_torch.components.faithfulness.words import WordFacts
from ebmt_torch.text.vocabulary import NULL

_SURE_LINK = 0.1  # from this probability on, in either direction, two words translate each other


def _uses(words: Tensor) -> Tensor:
    """[C, L]: how often its row has each word."""
    return (words[:, :, None] == words[:, None]).sum(2)


def unaccounted(source: Tensor, target: Tensor, facts: WordFacts) -> Tensor:
    """[C, 4], for padded ids: words untranslated, uncaused, translated twice, and repeated.

    A word counts by the share of its uses that have a link, so that an article hardly does.
    """
    is_pair = (source != NULL)[:, :, None] & (target != NULL)[:, None]
    forth, back = (
        facts.links(source[:, :, None], target[:, None]).exp() * is_pair[..., None]
    ).unbind(3)
    link = (torch.maximum(forth, back) / _SURE_LINK).clamp(max=1)  # [C, I, J]
    source_content = (1 - facts.unlinked(source, 0)) * facts.is_known(source)  # [C, I]
    target_content = (1 - facts.unlinked(target, 1)) * facts.is_known(target)  # [C, J]
    source_uses = _uses(source)
    target_uses = _uses(target)

    untranslated = source_content.square() * (1 - link.amax(2))
    uncaused = target_content.square() * (1 - link.amax(1))
    # The target words that point back at a source word should add up to its own uses.
    twice = (back.sum(2) / source_uses - 1).clamp(min=0) * (source_content > 0)
    has_repeated_cause = (link * (source_uses > 1)[:, :, None]).amax(1)
    repeated = target_content * (1 - 1 / target_uses) * (1 - has_repeated_cause)
    return torch.stack([x.sum(1) for x in (untranslated, uncaused, twice, repeated)], 1)
