"""An exact search of the examples, or stored sentences, by a vector for each.

An example's number is the row of its vector. A result is a `Neighbours`: three vectors with a query
(`sentence`), an `example` and their cosine (`similarity`).
"""

import torch
from torch import Tensor, nn

from ebmt_torch.ops.ragged import positions, where_true
from ebmt_torch.ops.tables import Resizable, empty_ids, find_sorted
from ebmt_torch.retrieval.neighbours import Neighbours

_VECTORS_PER_STEP = 1 << 14  # that are converted from float16 at once


class VectorIndex(Resizable):
    """Finds the nearest vectors by cosine.

    Vectors have length 1. Those that `append` adds are kept in `later`, so that the large table
    `first` is never copied.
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
        """The `count` best examples for each of `queries` [B, H], of those with a positive cosine.

        The examples in `retired`, which is sorted, are never given.
        """
        # The best so far, [B, at most count]. Each part of the vectors is merged into them in turn.
        best_cosines = queries[:, :0]
        best_examples = best_cosines.long()
        done = 0
        for part in (*self.first.split(_VECTORS_PER_STEP), *self.later.split(_VECTORS_PER_STEP)):
            examples = done + positions(len(part), part)
            done = done + len(part)
            is_active = find_sorted(retired, examples) < 0
            cosines = queries @ part.to(queries).T * is_active
            cosines, best_in_part = cosines.topk(min(count, len(part)))
            best_cosines, kept = torch.cat([best_cosines, cosines], 1).topk(min(count, done))
            best_examples = torch.cat([best_examples, examples[best_in_part]], 1).gather(1, kept)
        sentence = positions(len(queries), queries).repeat_interleave(best_cosines.shape[1])
        pairs = Neighbours(sentence, best_examples.flatten(), best_cosines.flatten())
        return pairs[where_true(pairs.similarity > 0)]
