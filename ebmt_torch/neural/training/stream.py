"""A corpus of any size as an endless stream of batches. Only one shard is in subwords at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.neural.backbone.network import PairsOfRows
from ebmt_torch.ops.optimize import shuffled_epochs

Epoch = Callable[[PairsOfRows, int], list[PairsOfRows]]  # cuts pairs into batches, by a seed


@dataclass(frozen=True)
class Batch:
    """Some pairs, and where the stream goes on after them."""

    pairs: PairsOfRows
    visit: int  # counts the shards that came before, over all epochs
    done: int  # batches of this visit, with this one


def sizes_of(pairs: PairsOfRows) -> Tensor:
    """The subwords of both sides of each pair."""
    return torch.tensor([len(x) + len(y) for x, y in zip(*pairs, strict=True)], device="cpu")


def selected(pairs: PairsOfRows, rows: list[int]) -> PairsOfRows:
    inputs, outputs = pairs
    return [inputs[row] for row in rows], [outputs[row] for row in rows]


def batches_by_length(tokens: int, pairs: PairsOfRows, seed: int) -> list[PairsOfRows]:
    """Each has about so many subwords."""
    # Each side is padded on its own. Coarse lengths keep a batch mixed.
    lengths = torch.tensor([len(output) // 2 for output in pairs[1]], device="cpu")
    groups = next(shuffled_epochs(sizes_of(pairs), tokens, seed, lengths))
    return [selected(pairs, group) for group in groups]


@dataclass(frozen=True)
class PairStream:
    """Shard n has every `shards`-th pair from the n-th on, so each is like the whole corpus."""

    size: int  # pairs
    shards: int
    cut: Callable[[slice], PairsOfRows]  # gives these pairs in subwords

    @staticmethod
    def of_rows(pairs: PairsOfRows) -> "PairStream":
        return PairStream(len(pairs[0]), 1, lambda _: pairs)

    def batches(self, epoch: Epoch, seed: int, visit: int = 0, done: int = 0) -> Iterator[Batch]:
        """It starts after `done` batches of this visit."""
        pairs: PairsOfRows | None = None
        for number in count(visit):
            if pairs is None or self.shards > 1:
                pairs = self.cut(slice(number % self.shards, None, self.shards))
            if not pairs[0]:
                raise EbmtError("no pair of the corpus is short enough for the network")
            batches = epoch(pairs, seed + (number << 16))
            for at in range(done if number == visit else 0, len(batches)):
                yield Batch(batches[at], number, at + 1)
