"""What a search for examples gives: pairs of an input and a stored sentence, with their scores.

The P pairs are three vectors. If input 0 has the examples 7 and 2, and input 1 has the example 5,
then `sentence` is [0, 0, 1] and `example` is [7, 2, 5]. `take(a, i)` is `a[i]`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.segments import segment_log_softmax

_SHARPNESS = 8.0  # of the softmax over similarities that shares out an input's votes


@dataclass(frozen=True)
class Neighbours:
    """Pairs of an input and an example: by input, and then nearest first."""

    sentence: Tensor  # [P]: the input's number
    example: Tensor  # [P]: the example's number
    similarity: Tensor  # [P]: 1 - distance / the longer length, or the score of another method

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Neighbours":
        return Neighbours(
            take(self.sentence, rows), take(self.example, rows), take(self.similarity, rows)
        )

    @staticmethod
    def of_batches(batches: Sequence["Neighbours"], size: int) -> "Neighbours":
        """Join the results for one or more consecutive batches of `size` inputs."""
        sentences = [pairs.sentence + number * size for number, pairs in enumerate(batches)]
        examples = [pairs.example for pairs in batches]
        scores = [pairs.similarity for pairs in batches]
        return Neighbours(torch.cat(sentences), torch.cat(examples), torch.cat(scores))

    @staticmethod
    def cat(parts: Sequence["Neighbours"]) -> "Neighbours":
        """Put one or more parts end to end, as they are."""
        return Neighbours(
            torch.cat([part.sentence for part in parts]),
            torch.cat([part.example for part in parts]),
            torch.cat([part.similarity for part in parts]),
        )

    def of_inputs(self, rows: Tensor) -> "Neighbours":
        """The same pairs, where input n has become input rows[n]."""
        return Neighbours(take(rows, self.sentence), self.example, self.similarity)

    def scored(self, scores: Tensor) -> "Neighbours":
        """The same pairs, with these in place of their similarities."""
        return Neighbours(self.sentence, self.example, scores)

    def votes(self, inputs: int) -> Tensor:
        """Each example's similarity, times its share among the examples of its input."""
        shares = segment_log_softmax(_SHARPNESS * self.similarity, self.sentence, inputs).exp()
        return self.similarity * shares
