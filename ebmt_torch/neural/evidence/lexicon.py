"""The translations of a source's words, in a network's subwords."""

from collections import Counter, defaultdict

from torch import Tensor

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.models.pretrained.subwords import Tokenizer
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.text.literals import KINDS

_SUGGESTED = 8  # subwords for each source word


class SubwordLexicon:
    """p(target subword | source word). A word's probability is shared by its subwords."""

    def __init__(self, tokenizer: Tokenizer) -> None:
        self._tokenizer = tokenizer
        self._spellings = dict[int, list[int]]()

    def _spelling(self, foundation: Foundation, word: int) -> list[int]:
        if word not in self._spellings:
            language = foundation.target_language
            text = language.vocabulary.words[word]
            pieces = self._tokenizer.cut(language.orthography.forms.get(text, text), True, True)
            ids = [x for x, piece in zip(*pieces, strict=True) if piece.strip("▁ ")]
            self._spellings[word] = [] if text in KINDS else ids  # a literal has no one spelling
        return self._spellings[word]

    def __call__(
        self, foundation: Foundation, words: Ragged, shares: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Ids and probabilities [B, S, K]. `shares` [B, S, words] lays subwords over `words`."""
        distinct, place = words.padded().unique(return_inverse=True)
        choices = foundation.lexicon.choices(distinct)
        probs = foundation.lexicon(take(distinct, choices.owner), choices.values)[:, 0].exp()
        totals = [defaultdict[int, float](float) for _ in range(len(distinct))]
        for row, word, prob in zip(
            *(x.tolist() for x in (choices.owner, choices.values, probs)), strict=True
        ):
            for subword in (spelling := self._spelling(foundation, word)):
                totals[row][subword] += prob / len(spelling)
        best = [(Counter(x).most_common() + [(0, 0)] * _SUGGESTED)[:_SUGGESTED] for x in totals]
        ids = distinct.new_tensor([[subword for subword, _ in row] for row in best])
        values = shares.new_tensor([[prob for _, prob in row] for row in best])
        weight, own_word = shares.max(2)  # a subword speaks for the word that has most of it
        rows = place.gather(1, own_word)
        is_word = (weight > 0)[:, :, None]
        return ids[rows] * is_word, values[rows] * is_word
