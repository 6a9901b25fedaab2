"""The translations of a source's words, in a network's subwords.

The lexicon gives p(target word | source word), but a network writes subwords. So a target word's
probability is split evenly among its subwords. If "cats" has "chats" (▁chat s) with 0.8 and "chat"
(▁chat) with 0.2, it suggests ▁chat with 0.6 and s with 0.4. Each source subword then takes the
suggestions of the word that it lies in.

The `Foundation` has the lexicon and the vocabularies of words. A `Ragged` holds rows of ids end to
end in `values`, and `owner` is the row of each. There are B sentences of S subwords.
"""

from collections import defaultdict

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
        """The ids of the subwords that spell a target word, but for those that are only a space."""
        if word not in self._spellings:
            language = foundation.target_language
            text = language.vocabulary.words[word]
            usual_form = language.orthography.forms.get(text, text)
            ids, pieces = self._tokenizer.cut(usual_form, is_target=True, is_bare=True)
            spelling = [x for x, piece in zip(ids, pieces, strict=True) if piece.strip("▁ ")]
            is_literal = text in KINDS  # a class of tokens, such as <number>, has no one spelling
            self._spellings[word] = [] if is_literal else spelling
        return self._spellings[word]

    def _suggestions(self, foundation: Foundation, words: Tensor) -> list[list[tuple[int, float]]]:
        """For each source word, its likeliest target subwords and their probabilities."""
        choices = foundation.lexicon.choices(words)  # a row of target words for each
        probs = foundation.lexicon(take(words, choices.owner), choices.values)[:, 0].exp()
        totals = [defaultdict[int, float](float) for _ in range(len(words))]
        entries = zip(choices.owner.tolist(), choices.values.tolist(), probs.tolist(), strict=True)
        for row, translation, prob in entries:
            spelling = self._spelling(foundation, translation)
            for subword in spelling:
                totals[row][subword] += prob / len(spelling)

        suggestions = []
        for by_subword in totals:
            ranked = sorted(by_subword.items(), key=lambda entry: entry[1], reverse=True)
            best = ranked[:_SUGGESTED]
            padding = [(0, 0.0)] * (_SUGGESTED - len(best))
            suggestions.append(best + padding)
        return suggestions

    def __call__(
        self, foundation: Foundation, words: Ragged, shares: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The ids and probabilities [B, S, K] of K target subwords, for each source subword.

        `shares` [B, S, words] says how much of each source subword lies in each of the `words`.
        """
        distinct, row_of_word = words.padded().unique(return_inverse=True)
        id_rows = []
        prob_rows = []
        for suggestions in self._suggestions(foundation, distinct):
            id_rows.append([subword for subword, _ in suggestions])
            prob_rows.append([prob for _, prob in suggestions])
        ids = distinct.new_tensor(id_rows)  # [distinct words, K]
        probs = shares.new_tensor(prob_rows)

        share, main_word = shares.max(2)  # a subword speaks for the word that has most of it
        rows = row_of_word.gather(1, main_word)
        is_in_word = (share > 0)[:, :, None]  # padding and special tokens suggest nothing
        return ids[rows] * is_in_word, probs[rows] * is_in_word
