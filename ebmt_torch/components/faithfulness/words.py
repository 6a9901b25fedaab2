"""What the lexicon's link counts say about single words.

A *link* joins a source word and a target word that translate each other in some pair of the corpus.
The *lexicon* counts these links, and those of the pairs that a user has added. The *affinity* of
two words is high if each mostly links to the other. If 80% of the links of "car" go to "voiture",
and 50% of those of "voiture" go to "car", it is 0.4. A word that is often left without a link, such
as an article, says little.

The translator's `Foundation` holds the lexicon and the vocabularies. The lowest ids are SPECIALS:
padding (NULL), the unknown word (UNK), the sentence's edges, and *literals* such as <number>, which
are copied. All ids may have any shapes that broadcast.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.models.grammar.extraction import SOURCE
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.tables import lookup
from ebmt_torch.text.language import Language
from ebmt_torch.text.vocabulary import NULL, SPECIALS, UNK

_LEAST_AFFINITY = 0.001  # two words with at least this affinity translate each other
_MAIN_SHARE = 0.25  # so do they if the target word has this share of the source word's links
_LINKED_USES = 4  # linked uses that smooth a source word's counts, as a rare one's links are poor
_WELL_KNOWN = 100  # links; a word with fewer may well have translations that the lexicon lacks


@dataclass(frozen=True)
class WordFacts:
    """Says which words translate each other, and which are often left untranslated."""

    foundation: Foundation
    counts_added: bool = True  # whether added pairs count, or only the corpus

    def links(self, source: Tensor, target: Tensor) -> Tensor:
        """Give log p(target | source) and log p(source | target), as [..., 2]."""
        lexicon = self.foundation.lexicon
        if self.counts_added:
            log_probs, _ = lexicon.look_up(source, target)
        else:
            log_probs, _ = lexicon.find(pack(source, target))
        return log_probs

    def affinity(self, source: Tensor, target: Tensor) -> Tensor:
        """Give p(target | source) * p(source | target), or 0 if they are no translations."""
        target_given_source, source_given_target = self.links(source, target).exp().unbind(-1)
        affinity = target_given_source * source_given_target
        translates = (affinity >= _LEAST_AFFINITY) | (target_given_source >= _MAIN_SHARE)
        return affinity * (translates & self.is_known(source) & self.is_known(target))

    def unlinked(self, words: Tensor, side: int) -> Tensor:
        """Give the share of each word's uses in which it has no link. `side` is SOURCE or TARGET.

        It is 1 for punctuation and literals, which say nothing here, and 0 for an unknown word.
        """
        empty = torch.full_like(words, NULL)  # the lexicon pairs an unlinked word with this
        if side == SOURCE:
            language = self.foundation.source_language
            share = self.links(words, empty)[..., 0].exp()
        else:
            language = self.foundation.target_language
            share = self.links(empty, words)[..., 1].exp()
        is_plain = self._is_plain(words, language)
        return share.masked_fill(~is_plain, 1).masked_fill(words == UNK, 0)

    def surely_unlinked(self, source: Tensor) -> Tensor:
        """Give `unlinked`, smoothed towards 0: a few unlinked uses prove little of a rare word."""
        share = self.unlinked(source, SOURCE)
        uses = self.uses(source, SOURCE)
        is_plain = self._is_plain(source, self.foundation.source_language)
        return torch.where(is_plain, share * uses / (uses + _LINKED_USES), share)

    def uses(self, words: Tensor, side: int) -> Tensor:
        """Count each word's links in the corpus, and its uses without one."""
        return lookup(self.foundation.lexicon.totals[side], words, 0)

    def is_known(self, words: Tensor) -> Tensor:
        """Say whether each word is neither unknown, a literal nor padding."""
        return words >= len(SPECIALS)

    def is_well_known(self, source: Tensor) -> Tensor:
        """Say whether each source word is so common that the lexicon has its translations."""
        return self.uses(source, SOURCE) >= _WELL_KNOWN

    def _is_plain(self, words: Tensor, language: Language) -> Tensor:
        """Say whether each is a known word, and no punctuation."""
        return lookup(language.is_word, words, False) & self.is_known(words)
