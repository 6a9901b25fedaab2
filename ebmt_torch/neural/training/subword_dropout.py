"""Cutting some subwords into smaller ones, anew in each epoch.

As with BPE-dropout (Provilkov et al., 2020), the network then learns what a word is made of.
"""

import random
from collections.abc import Sequence

from ebmt_torch.neural.backbone.network import Rows


def _best_parts(piece: str, ids: dict[str, int], scores: Sequence[float]) -> list[int]:
    """Finds a piece's likeliest spelling in shorter pieces, by Viterbi. Empty if it has none."""
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}  # by the characters that are spelled
    for end in range(1, len(piece) + 1):
        spellings = []
        for start, (score, parts) in best.items():
            part = piece[start:end]
            if part != piece and part in ids:
                spellings.append((score + scores[ids[part]], [*parts, ids[part]]))
        if spellings:
            best[end] = max(spellings)
    return best[len(piece)][1] if len(piece) in best else []


class SubwordDropout:
    """Cuts each subword with the probability `share`, and may then cut its parts too.

    `pieces` is a SentencePiece unigram vocabulary: the text and log probability of each id. Here
    "ab" is cut into "a" and "b":

    >>> pieces = [("a", -1.0), ("b", -1.0), ("ab", -1.5)]
    >>> SubwordDropout(pieces, share=1.0)([[2, 0]], seed=0)
    [[0, 1, 0]]
    """

    def __init__(self, pieces: Sequence[tuple[str, float]], share: float) -> None:
        ids = {piece: number for number, (piece, _) in enumerate(pieces)}
        scores = [score for _, score in pieces]
        self.share = share
        # A byte such as <0x41>, or a mark such as </s>, has no score and is not text.
        self.parts = [_best_parts(piece, ids, scores) if score else [] for piece, score in pieces]

    def __call__(self, rows: Rows, seed: int, longest: int = 1 << 30) -> Rows:
        """A row that would grow past `longest` stays as it is."""
        chance = random.Random(seed)
        result = []
        for row in rows:
            cut = self._cut(row, chance)
            result.append(cut if len(cut) <= longest else row)
        return result

    def _cut(self, row: Sequence[int], chance: random.Random) -> list[int]:
        cut = []
        for subword in row:
            parts = self.parts[subword]
            if parts and chance.random() < self.share:
                cut += self._cut(parts, chance)
            else:
                cut.append(subword)
        return cut
