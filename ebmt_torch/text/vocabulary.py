"""Words to ids. The special ids are the same in every vocabulary.

A *literal* is a token that is copied and not translated, such as a number or a URL. All literals of
one *kind* share a special word, such as `<number>`, and `KINDS` lists those.
"""

from collections.abc import Iterable, Sequence

from torch import Tensor

from ebmt_torch.text.literals import KINDS

SPECIALS = ("<null>", "<unk>", "<s>", "</s>", *KINDS)
NULL, UNK, BOS, EOS = range(4)  # NULL pads batches, and is the empty word of a lexicon
NONTERMINAL = -1  # on either side of a rule: a gap, which a shorter translation fills


def is_literal(ids: Tensor) -> Tensor:
    """True for the kinds of literals, such as `<number>` and `<url>`."""
    return (ids > EOS) & (ids < len(SPECIALS))


def is_copied(ids: Tensor) -> Tensor:
    """True for the words that can only be carried over: literals and unknown words."""
    return is_literal(ids) | (ids == UNK)


def within(ids: Tensor, size: int) -> Tensor:
    """The ids for a table of `size` words. Words added since it was trained become UNK."""
    return ids.masked_fill(ids >= size, UNK)


class Vocabulary:
    """A list of words, and the id of each.

    >>> Vocabulary(["tea"]).encode(["tea", "coffee"]) == [len(SPECIALS), UNK]
    True
    """

    def __init__(self, words: Iterable[str] = ()) -> None:
        self.words = list(dict.fromkeys([*SPECIALS, *words]))  # each once, in order
        self.ids = {word: number for number, word in enumerate(self.words)}

    def __len__(self) -> int:
        return len(self.words)

    def encode(self, words: Sequence[str]) -> list[int]:
        return [self.ids.get(word, UNK) for word in words]

    def learn(self, words: Sequence[str]) -> list[int]:
        """Like `encode`, but a new word gets the next id."""
        ids = self.ids
        for word in words:
            if word not in ids:
                ids[word] = len(self.words)
                self.words.append(word)
        return [ids[word] for word in words]
