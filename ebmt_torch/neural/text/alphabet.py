"""The letters that a network knows. It gets any other in lower case, or with no accent."""

import unicodedata
from itertools import product

from ebmt_torch.components.foundation import Foundation
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.text.numbers import NumberWords
from ebmt_torch.text.writing.case import capitalised

_LIGATURES = {"œ": "oe", "Œ": "Oe", "æ": "ae", "Æ": "Ae", "ß": "ss"}


class Alphabet:
    """Maps text to the letters that a network can spell, and its output back to the memory's."""

    def __init__(self, network: Network, foundation: Foundation, numbers: NumberWords) -> None:
        self.network = network
        self.numbers = numbers
        self.source_language = foundation.source_language
        self.language = foundation.target_language
        self._letters: dict[tuple[str, bool], str] = {}
        self._words: dict[str, str] = {}  # the memory's, by their folded forms
        self._done = 0

    def _letter(self, letter: str, is_target: bool) -> str:
        if (letter, is_target) not in self._letters:
            bare = unicodedata.normalize("NFD", letter)[0] if letter.isalpha() else letter
            forms = letter, letter.lower(), _LIGATURES.get(letter, bare)
            known = (x for x in forms if all(self.network.spells(y, is_target) for y in x))
            self._letters[letter, is_target] = next(known, letter)
        return self._letters[letter, is_target]

    def folded(self, text: str, is_target: bool = True) -> str:
        return text if text.isascii() else "".join([self._letter(x, is_target) for x in text])

    def can_spell(self, text: str) -> bool:
        """A word need only be read, as it will be translated. A symbol must be written too."""
        spells = self.network.spells
        sides = product(text.replace(" ", ""), (False, True))
        if text.isalpha() and all(spells(x, False) for x in text):
            return True
        return all(spells(y, side) for x, side in sides for y in self._letter(x, side))

    def unfolded(self, word: str, surface: str) -> str:
        """As the memory spells it, if that needs a letter that the network lacks."""
        vocabulary = self.language.vocabulary
        forms = self.language.orthography.forms
        for known in vocabulary.words[self._done :]:
            usual = forms.get(known, known)
            bare = self.folded(usual).lower()
            if self.folded(usual) != usual and (bare == known or bare not in vocabulary.ids):
                self._words.setdefault(bare, usual)
        self._done = len(vocabulary)
        usual = self._words.get(word, surface)
        code = self.language.config.code
        return capitalised(usual, code) if surface[0].isupper() else usual
