"""A decoder's state before each subword of the memory, as in kNN-MT (Khandelwal et al., 2021).

A sentence looks only among the pairs that have its n-grams (after Deguchi et al., 2023). So a step
of the search is one batched product, and needs no approximate index.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.neural.backbone.states import state_batches
from ebmt_torch.neural.evidence.related import RelatedPairs
from ebmt_torch.ops.parallel import from_first_rank, rank_count, spread_map
from ebmt_torch.ops.ragged import Ragged, cells, sample_rows, take
from ebmt_torch.ops.segments import rank_by_segment, segment_sum
from ebmt_torch.ops.tables import RaggedTable, Resizable, lookup

NEIGHBOURS = 32  # the states that vote at each step
FAR = 4.0  # the distance of no neighbour; two unrelated states are about 1 apart
_WIDTH = 128  # of a key, after its projection
_SEARCHED = 8192  # the keys that one sentence searches
_FITTED_STATES = 50_000  # enough to find the principal axes
_STEPS_PER_DEVIATION = 16  # of an int8


@dataclass(frozen=True)
class NearestStates:
    """The stored states that are nearest to each of R rows, and the subwords that came next."""

    subwords: Tensor  # [R, NEIGHBOURS], or -1
    distances: Tensor  # squared, and rising

    @staticmethod
    def none(rows: Tensor) -> "NearestStates":
        distances = rows.new_full((len(rows), 1), FAR)
        return NearestStates(torch.full_like(distances, -1, dtype=torch.long), distances)


def extent_of(sentence: Tensor, counts: Tensor, sentences: int) -> Tensor:
    """Of the rows where `counts` is true: the first and last sentence, and the most rows of one."""
    rows = segment_sum(counts.long(), sentence, sentences)
    is_used = (rows > 0).long()
    return torch.stack([is_used.argmax(), sentences - 1 - is_used.flip(0).argmax(), rows.max()])


@dataclass(frozen=True)
class DatastoreSubset:
    """The part of the store that each sentence of a batch searches."""

    store: "Datastore"
    keys: Tensor  # [S, M, D], in the network's precision, which holds an int8 exactly
    norms: Tensor  # [S, M]: squared, and infinite for padding
    subwords: Tensor  # [S, M]

    def __call__(
        self, sentence: Tensor, states: Tensor, extent: Sequence[int] = ()
    ) -> NearestStates:
        """For rows of states [R, H], each of a `sentence`. Their `extent_of` spares a host read."""
        queries = self.store.project(states)
        order, rank = rank_by_segment(torch.zeros_like(sentence), sentence)
        column = torch.empty_like(rank).scatter_(0, order, rank)
        first, last, most = extent or extent_of(sentence, sentence >= 0, len(self.keys)).tolist()
        table = self.keys.new_zeros(last - first + 1, most, queries.shape[1])
        table[sentence - first, column] = queries.to(table)
        own = slice(first, last + 1)
        gaps = torch.baddbmm(self.norms[own, None], table, self.keys[own].mT, alpha=-2)
        gaps = take(gaps.flatten(0, 1), (sentence - first) * most + column)
        at = gaps.topk(NEIGHBOURS, largest=False, sorted=False).indices
        # Gaps in bfloat16 are good enough to choose by, but not to vote by.
        keys = self.keys[sentence[:, None], at].to(queries)
        distances = (keys - queries[:, None]).square().sum(2) / self.store.spread
        subwords = cells(self.subwords, sentence[:, None], at)
        distances, order = distances.masked_fill(subwords < 0, FAR).sort(stable=True)
        return NearestStates(subwords.gather(1, order), distances.clamp(max=FAR))


class Datastore(Resizable):
    """The keys and values of kNN-MT: a decoder state, and the subword that followed it."""

    def __init__(self) -> None:
        super().__init__()
        self.related = RelatedPairs()
        self.subwords = RaggedTable(torch.int32)
        self.keys: Tensor = nn.Buffer(torch.zeros(0, 0, dtype=torch.int8))
        self.centre: Tensor = nn.Buffer(torch.zeros(0))
        self.projection: Tensor = nn.Buffer(torch.zeros(0, 0))

    @property
    def spread(self) -> int:
        """The mean squared distance of two keys."""
        return 2 * self.keys.shape[1] * _STEPS_PER_DEVIATION**2

    def project(self, states: Tensor) -> Tensor:
        return (states.to(self.centre) - self.centre) @ self.projection

    def _fit_projection(self, states: Tensor) -> None:
        """Onto the principal axes."""
        centre = states.mean(0)
        states = states - centre
        sizes, axes = torch.linalg.eigh((states.T @ states).double() / len(states))
        deviation = sizes[-_WIDTH:].mean().clamp(min=1e-18).sqrt()
        projection = axes[:, -_WIDTH:] * _STEPS_PER_DEVIATION / deviation
        # Another rank might find an axis with the other sign.
        shared = from_first_rank((centre.cpu(), projection.cpu().contiguous()))
        self.centre, self.projection = (x.to(states) for x in shared)

    def _keys_of(self, states: Tensor) -> Tensor:
        return self.project(states).round().clamp(-127, 127).to(torch.int8)

    def fit(self, network: Network, inputs: Rows, outputs: Rows) -> None:
        self.related.fit(Ragged.from_lists(inputs, network.device))
        self.subwords.store(Ragged.from_lists(outputs, network.device))
        subwords = self.subwords.rows
        ranks = rank_count()

        def read(pairs: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
            sides = ([side[x] for x in pairs] for side in (inputs, outputs))
            for rows, states in state_batches(network, *sides):
                own = subwords.offsets.new_tensor([pairs[x] for x in rows])
                yield self._places(own).values, states

        def keys_of(pairs: list[int]) -> list[tuple[Tensor, Tensor]]:
            return [(at, self._keys_of(states)) for at, states in read(pairs)]

        sample = sample_rows(subwords, _FITTED_STATES).tolist()
        places, states = map(torch.cat, zip(*read(sample), strict=True))
        self._fit_projection(states.to(self.centre))
        rest = sorted(set(range(len(outputs))) - set(sample))
        shares = [rest[rank::ranks] for rank in range(ranks)]
        found = spread_map(keys_of, shares, network.device, thread_safe=False)
        self.keys = self.keys.new_zeros(len(subwords.values), self.projection.shape[1])
        for at, keys in chain([(places, self._keys_of(states))], *found):
            self.keys[at] = keys

    def _places(self, pairs: Tensor) -> Ragged:
        """Of the keys of each pair."""
        rows = self.subwords[pairs]
        return rows.with_values(take(take(self.subwords.offsets, pairs), rows.owner) + rows.rank)

    def forward(self, inputs: Rows, dtype: torch.dtype = torch.float32) -> DatastoreSubset | None:
        if not len(self.keys):
            return None
        pairs = self.related(Ragged.from_lists(inputs, self.keys.device))
        places = self._places(pairs.values)
        places = Ragged(places.values, take(places.offsets, pairs.offsets))
        table = pad(places.padded(-1)[:, :_SEARCHED], (0, NEIGHBOURS), value=-1)
        keys = take(self.keys, table.clamp(min=0).flatten()).view(*table.shape, -1).to(dtype)
        norms = torch.linalg.vector_norm(keys, dim=2).square().masked_fill(table < 0, torch.inf)
        return DatastoreSubset(self, keys, norms, lookup(self.subwords.values, table, -1).long())
