"""The letters that a network knows, and what it gets in place of the others.

To *fold* a letter is to replace it by one that the network's tokeniser can spell: É may become é or
E, and œ may become oe. To *unfold* a word that the network wrote is to spell it again as the
*memory*, the stored sentence pairs, does. So a network without œ reads and writes "coeur", and that
becomes "cœur" if the memory has this word.

The `Foundation` has each language's vocabulary, in lower case. Its `orthography.forms` gives the
usual written form of a word.
"""

import unicodedata

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.text.numbers import NumberWords
from ebmt_torch.text.writing.case import capitalised

_LIGATURES = {"œ": "oe", "Œ": "Oe", "æ": "ae", "Æ": "Ae", "ß": "ss"}


class Alphabet:
    """Maps text to the letters that a network can spell, and its output back to the memory's."""

    def __init__(self, network: Network, foundation: Foundation, numbers: NumberWords) -> None:
        self.network = network
        self.numbers = numbers  # kept for callers, to check that a translation keeps its numbers
        self.source_language = foundation.source_language
        self.language = foundation.target_language
        self._letters: dict[tuple[str, bool], str] = {}  # the results of `_letter`
        self._words: dict[str, str] = {}  # the memory's, by their folded forms
        self._words_seen = 0  # how much of the vocabulary `_words` covers; it can grow

    def _spells(self, text: str, is_target: bool) -> bool:
        return all(self.network.spells(character, is_target) for character in text)

    def _nearest_form(self, letter: str, is_target: bool) -> str:
        """The first form of the letter that the network can spell, or else the letter itself."""
        # NFD splits é into e and its accent.
        unaccented = unicodedata.normalize("NFD", letter)[0] if letter.isalpha() else letter
        for form in (letter, letter.lower(), _LIGATURES.get(letter, unaccented)):
            if self._spells(form, is_target):
                return form
        return letter

    def _letter(self, letter: str, is_target: bool) -> str:
        if (letter, is_target) not in self._letters:
            self._letters[letter, is_target] = self._nearest_form(letter, is_target)
        return self._letters[letter, is_target]

    def folded(self, text: str, is_target: bool = True) -> str:
        """The text in letters that the network can write, or, for a source, that it can read."""
        if text.isascii():
            return text
        return "".join([self._letter(letter, is_target) for letter in text])

    def can_spell(self, text: str) -> bool:
        """Whether the network can take this token of a source.

        A word need only be read, as it will be translated. A symbol must be written too.
        """
        if text.isalpha() and self._spells(text, is_target=False):
            return True
        for character in text.replace(" ", ""):
            for is_target in (False, True):
                if not self._spells(self._letter(character, is_target), is_target):
                    return False
        return True

    def _note_new_words(self) -> None:
        """Bring `_words` up to date with the memory's vocabulary."""
        vocabulary = self.language.vocabulary
        usual_forms = self.language.orthography.forms
        for word in vocabulary.words[self._words_seen :]:
            usual = usual_forms.get(word, word)
            folded = self.folded(usual)
            if folded == usual:
                continue
            key = folded.lower()
            # French où must not take the place of ou, which is a word too.
            is_another_word = key != word and key in vocabulary.ids
            if not is_another_word:
                self._words.setdefault(key, usual)
        self._words_seen = len(vocabulary)

    def unfolded(self, word: str, surface: str) -> str:
        """A token as the memory spells it, if that needs a letter that the network lacks.

        `surface` is the token as the network wrote it, and `word` is that in lower case.
        """
        self._note_new_words()
        usual = self._words.get(word, surface)
        if surface[0].isupper():
            return capitalised(usual, self.language.config.code)
        return usual
