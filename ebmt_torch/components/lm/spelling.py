"""Words as the character model sees them."""

from collections.abc import Sequence

from ebmt_torch.text.normalize import HAN
from ebmt_torch.text.vocabulary import UNK


class Speller:
    """A word becomes the ids of its Han characters, from `size` up; any other keeps its own id.

    `size` is that of the vocabulary in training. A later word without such characters is <unk>.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.done = 0
        self._characters = dict[str, int]()

    def spell_new(self, words: Sequence[str]) -> list[list[int]]:
        """The words of a vocabulary that it has not been given before."""
        known = self._characters
        first = self.done
        self.done = len(words)
        return [
            [known.setdefault(character, self.size + len(known)) for character in word]
            if HAN.search(word)
            else [number if number < self.size else UNK]
            for number, word in enumerate(words[first:], first)
        ]
