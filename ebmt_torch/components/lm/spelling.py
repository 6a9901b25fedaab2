"""Spelling words in the symbols of the character language model."""

from collections.abc import Sequence

from ebmt_torch.text.normalize import HAN
from ebmt_torch.text.vocabulary import UNK


class Speller:
    """Spells a word that has a Han character letter by letter. Any other stays one symbol.

    `size` is that of the vocabulary in training. A word that stays whole keeps its id, or is <unk>
    if it came later. Characters are numbered from `size` up, as they are first seen. Below,
    咖啡 ("coffee") has two Han characters, and the last word is the first of them.

    >>> Speller(3).spell_new(["tea", "咖啡", "咖"])
    [[0], [3, 4], [3]]
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.done = 0  # how many words it has spelled
        self._character_ids: dict[str, int] = {}

    def spell_new(self, words: Sequence[str]) -> list[list[int]]:
        """Spell those words of a growing vocabulary that it has not been given before."""
        first = self.done
        self.done = len(words)
        return [self._spell(word, number) for number, word in enumerate(words[first:], first)]

    def _spell(self, word: str, number: int) -> list[int]:
        if not HAN.search(word):
            return [number if number < self.size else UNK]
        ids = self._character_ids
        for character in word:
            if character not in ids:
                ids[character] = self.size + len(ids)
        return [ids[character] for character in word]
