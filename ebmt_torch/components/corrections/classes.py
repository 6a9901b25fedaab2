"""Classes of words, through which what is learned of one word holds for others.

Each word has two: its ending, and the cluster that its vector falls in. So a weight that is learned
for the ending "-ed" of "walked" also serves "jumped". A word is known here by its *key*, a hash of
its text, so that the classes hold for any vocabulary. A `KeyIndex` maps keys to row numbers, or to
-1, and `take(a, i)` is `a[i]`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from ebmt_torch.ops.ragged import evenly, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.ops.tables import KeyIndex, Resizable
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.language import Language
from ebmt_torch.text.vocabulary import SPECIALS

CLASSES = ("ending", "cluster")
_CLUSTERS = 100  # few enough that each has many words
_ROUNDS = 15  # of k-means
_ENDING = 2  # the letters of a word's ending
_LITTLE_WORD = 3  # a word of at most this many letters is a class of its own


def _ending(word: str, is_wide: bool) -> str:
    """Give a word's last letters, or its last character in a wide script such as Chinese.

    >>> _ending("walked", False), _ending("the", False), _ending("咖啡", True)
    ('-ed', 'the', '-啡')
    """
    little_word = 1 if is_wide else _LITTLE_WORD
    if word in SPECIALS or len(word) <= little_word:
        return word
    return "-" + (word[-1] if is_wide else word[-_ENDING:])


def _clusters(tables: Sequence[Tensor]) -> Tensor:
    """Give each word's cluster, by k-means with cosines. A word has a vector in each table."""
    vectors = torch.cat([normalize(table.detach(), dim=1) for table in tables], 1)
    centres = take(vectors, evenly(len(vectors), _CLUSTERS, vectors))  # evenly spaced words
    for _ in range(_ROUNDS):
        nearest = (vectors @ centres.T).argmax(1)
        centres = normalize(segment_sum(vectors, nearest, len(centres)), dim=1)
    return nearest


class WordClasses(Resizable):
    """Gives each word two classes: its ending, and the cluster of its vector."""

    def __init__(self) -> None:
        super().__init__()
        self.words = KeyIndex()
        self.classes: Tensor = nn.Buffer(torch.zeros(0, len(CLASSES), dtype=torch.long))

    def fit(self, language: Language, vectors: Sequence[Tensor]) -> None:
        """Class the words of a vocabulary. One without vectors has its ending as its cluster."""
        words = language.vocabulary.words
        is_wide = bool(language.orthography.wide)
        self.words.store(self.classes.new_tensor([text_key(word) for word in words]))
        endings = self.classes.new_tensor([text_key(_ending(word, is_wide)) for word in words])
        clusters = _clusters(vectors) if vectors else endings[:0]
        clusters = torch.cat([clusters, endings[len(clusters) :]])
        self.classes = torch.stack([endings, clusters], 1)

    def forward(self, keys: Tensor) -> Tensor:
        """Give the classes [N, 2] of the words with these keys. A new word is its own class."""
        rows = self.words.find(keys)
        is_new = (rows < 0)[:, None]
        return torch.where(is_new, keys[:, None], take(self.classes, rows.clamp(min=0)))
