"""An exact search of the examples by a vector for each."""

from itertools import chain

import torch
from torch import Tensor, nn

from ebmt_torch.ops.ragged import positions, where_true
from ebmt_torch.ops.tables import Resizable, empty_ids, find_sorted
from ebmt_torch.retrieval.index import Neighbours

_VECTORS_PER_STEP = 1 << 14  # that are converted from float16 at once


class VectorIndex(Resizable):
    """Finds the nearest vectors by cosine.

    Vectors have length 1. Added ones are kept apart, so that the first are never copied.
    """

    def __init__(self) -> None:
        super().__init__()
        self.keys: Tensor = empty_ids()  # of the texts of the first vectors
        self.first: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.half))
        self.later: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.half))

    def __len__(self) -> int:
        return len(self.first) + len(self.later)

    def store(self, keys: Tensor, vectors: Tensor) -> None:
        self.keys = keys
        self.first = vectors.to(self.first)
        self.later = self.first.new_zeros(0, vectors.shape[1])

    def append(self, vectors: Tensor) -> None:
        self.later = torch.cat([self.later, vectors.to(self.later)])

    def nearest(self, queries: Tensor, count: int, retired: Tensor) -> Neighbours:
        """By cosine, where that is positive. The sorted `retired` are never found."""
        best = queries[:, :0]
        done = 0
        examples = best.long()
        for part in chain(*(x.split(_VECTORS_PER_STEP) for x in (self.first, self.later))):
            own = done + positions(len(part), part)
            done = done + len(part)
            cosines = queries @ part.to(queries).T * (find_sorted(retired, own) < 0)
            cosines, at = cosines.topk(min(count, len(part)))
            best, kept = torch.cat([best, cosines], 1).topk(min(count, done))
            examples = torch.cat([examples, own[at]], 1).gather(1, kept)
        sentence = positions(len(queries), queries).repeat_interleave(best.shape[1])
        pairs = Neighbours(sentence, examples.flatten(), best.flatten())
        return pairs[where_true(pairs.similarity > 0)]
