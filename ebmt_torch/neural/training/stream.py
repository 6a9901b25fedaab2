"""A corpus of any size as an endless stream of batches.

A large corpus is cut into shards, and only one shard is in subwords at a time. A *visit* is one
pass over one shard. With a single shard, that is an epoch.

A `PairsOfRows` is a list of inputs and a list of outputs, each a row of subword ids. A batch's
place in the stream is two numbers, its visit and how many of that visit's batches are done. Each
visit is shuffled by a seed of its own, so those two are enough to resume a run.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.neural.backbone.network import PairsOfRows
from ebmt_torch.ops.optimize import shuffled_epochs

Batcher = Callable[[PairsOfRows, int], list[PairsOfRows]]  # cuts pairs into batches, by a seed
PairSource = Callable[[int], PairsOfRows]  # gives more pairs for the visit with this number


@dataclass(frozen=True)
class Batch:
    """Some pairs, and where the stream goes on after them."""

    pairs: PairsOfRows
    visit: int  # counts the shards that came before, over all epochs
    done: int  # batches of this visit, with this one


def sizes_of(pairs: PairsOfRows) -> Tensor:
    """The subwords of both sides of each pair."""
    sizes = [len(source) + len(target) for source, target in zip(*pairs, strict=True)]
    return torch.tensor(sizes, device="cpu")


def selected(pairs: PairsOfRows, rows: list[int]) -> PairsOfRows:
    inputs, outputs = pairs
    return [inputs[row] for row in rows], [outputs[row] for row in rows]


def batches_by_length(tokens: int, pairs: PairsOfRows, seed: int) -> list[PairsOfRows]:
    """Random batches of pairs of like length, each with about so many subwords."""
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
    extras: Sequence[PairSource] = ()  # their pairs are mixed into each visit

    @staticmethod
    def of_rows(pairs: PairsOfRows) -> "PairStream":
        return PairStream(len(pairs[0]), 1, lambda _: pairs)

    @property
    def shard_size(self) -> int:
        return max(self.size // self.shards, 1)

    def _with_extras(self, pairs: PairsOfRows, visit: int) -> PairsOfRows:
        inputs = list(pairs[0])
        outputs = list(pairs[1])
        for extra in self.extras:
            more_inputs, more_outputs = extra(visit)
            inputs += more_inputs
            outputs += more_outputs
        return inputs, outputs

    def batches(
        self, batcher: Batcher, seed: int, visit: int = 0, done: int = 0
    ) -> Iterator[Batch]:
        """It starts after `done` batches of this visit, so that a run can be resumed."""
        shard: PairsOfRows | None = None
        for number in count(visit):
            if shard is None or self.shards > 1:
                shard = self.cut(slice(number % self.shards, None, self.shards))
            if not shard[0]:
                raise EbmtError("no pair of the corpus is short enough for the network")
            batches = batcher(self._with_extras(shard, number), seed + (number << 16))
            first = done if number == visit else 0
            for place in range(first, len(batches)):
                yield Batch(batches[place], number, place + 1)
