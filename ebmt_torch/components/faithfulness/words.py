"""What the lexicon's link counts say about single words. All ids may have shapes that broadcast."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.tables import lookup
from ebmt_torch.text.vocabulary import NULL, SPECIALS, UNK

_LEAST_AFFINITY = 0.001  # from here on, two words translate each other
_MAIN_SHARE = 0.25  # so do they if the target word has this share of the source word's links
_LINKED_USES = 4  # that every source word is credited with, as a rare one's links are poor
_WELL_KNOWN = 100  # links; a word with fewer may well have translations that the lexicon lacks


@dataclass(frozen=True)
class WordFacts:
    """Says which words translate each other, and which are often left untranslated."""

    foundation: Foundation
    counts_added: bool = True  # whether added pairs count, or only the corpus

    def links(self, source: Tensor, target: Tensor) -> Tensor:
        """[..., 2]: log p(target | source) and log p(source | target)."""
        lexicon = self.foundation.lexicon
        if self.counts_added:
            return lexicon.look_up(source, target)[0]
        return lexicon.find(pack(source, target))[0]

    def affinity(self, source: Tensor, target: Tensor) -> Tensor:
        """p(target | source) * p(source | target), or 0 if one does not translate the other."""
        forth, back = self.links(source, target).exp().unbind(-1)
        is_sure = (forth * back >= _LEAST_AFFINITY) | (forth >= _MAIN_SHARE)
        return forth * back * (is_sure & (source >= len(SPECIALS)) & (target >= len(SPECIALS)))

    def unlinked(self, words: Tensor, side: int) -> Tensor:
        """The share of a source (0) or target (1) word's uses in which it has no link.

        It is 1 for punctuation and literals, which say nothing here, and 0 for an unknown word.
        """
        foundation = self.foundation
        empty = torch.full_like(words, NULL)
        language = (foundation.source_language, foundation.target_language)[side]
        share = self.links(*((empty, words) if side else (words, empty)))[..., side].exp()
        is_plain = lookup(language.is_word, words, False) & (words >= len(SPECIALS))
        return share.masked_fill(~is_plain, 1).masked_fill(words == UNK, 0)

    def surely_unlinked(self, source: Tensor) -> Tensor:
        """As `unlinked`, but a word is not taken to be dispensable for one or two uses alone."""
        language = self.foundation.source_language
        share = self.unlinked(source, 0)
        uses = lookup(self.foundation.lexicon.totals[0], source, 0)
        is_plain = lookup(language.is_word, source, False) & (source >= len(SPECIALS))
        return torch.where(is_plain, share * uses / (uses + _LINKED_USES), share)

    def is_known(self, words: Tensor) -> Tensor:
        """Neither unknown, a literal nor padding."""
        return words >= len(SPECIALS)

    def is_well_known(self, source: Tensor) -> Tensor:
        return lookup(self.foundation.lexicon.totals[0], source, 0) >= _WELL_KNOWN
