"""The datastore of kNN-MT (Khandelwal et al., 2021): a decoder's state before each stored subword.

The network is run over the stored sentence pairs. The target "le chat </s>" gives three entries:
the state before "le" with the value "le", the state before "chat" with "chat", and likewise for the
end token. Such a state is a *key*, projected to fewer dimensions and kept as int8. At each step of
a search, the keys nearest to the decoder's present state vote for the subwords that followed them.

A sentence looks only among the pairs whose sources share its n-grams, which `RelatedPairs` finds
(after Deguchi et al., 2023). So a step of the search is one batched product, and needs no
approximate index.

Shapes: S sentences, R rows (unfinished translations), M keys for each sentence, and the widths H of
a state and D of a key. A `Ragged` holds rows of unequal length end to end in `values`, with their
starts in `offsets`. A value's `owner` is its row, and its `rank` its position there.
`take(values, index)` is `values[index]`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.neural.backbone.states import state_batches
from ebmt_torch.neural.evidence.related import RelatedPairs
from ebmt_torch.ops.parallel import from_first_process, process_count, spread_map
from ebmt_torch.ops.ragged import Ragged, cells, sample_rows, take
from ebmt_torch.ops.segments import rank_by_segment, segment_sum, top_columns
from ebmt_torch.ops.tables import RaggedTable, Resizable, lookup

NEIGHBOURS = 32  # the states that vote at each step
FAR = 4.0  # the distance of no neighbour; two unrelated states are about 1 apart
_WIDTH = 128  # of a key, after its projection
_SEARCHED = 8192  # the keys that one sentence searches
_FITTED_STATES = 50_000  # enough to find the principal axes
_STEPS_PER_DEVIATION = 16  # a typical standard deviation of a key's entries is so many int8 steps


@dataclass(frozen=True)
class NearestStates:
    """The stored states that are nearest to each of R rows, and the subwords that came next."""

    subwords: Tensor  # [R, NEIGHBOURS], or -1
    distances: Tensor  # squared, and rising

    @staticmethod
    def none(rows: Tensor) -> "NearestStates":
        """No neighbour, for each row of this tensor of floats."""
        distances = rows.new_full((len(rows), 1), FAR)
        return NearestStates(torch.full_like(distances, -1, dtype=torch.long), distances)


def extent_of(sentence: Tensor, counts: Tensor, sentences: int) -> Tensor:
    """[3]: the first and the last sentence that have rows, and the most rows that one has.

    `sentence` [R] gives each row's sentence, and only the rows where `counts` [R] is true count.
    """
    rows = segment_sum(counts.long(), sentence, sentences)
    is_used = (rows > 0).long()
    first = is_used.argmax()
    last = sentences - 1 - is_used.flip(0).argmax()
    return torch.stack([first, last, rows.max()])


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
        """The nearest keys to each of the states [R, H], among those of its `sentence` [R].

        Give the `extent_of` these rows, if it is known, to spare a wait for the device.
        """
        queries = self.store.project(states)  # [R, D]
        if not extent:
            extent = extent_of(sentence, sentence >= 0, len(self.keys)).tolist()
        first, last, most_rows = extent

        # Lay the queries out by sentence, so that one batched product meets each with its own keys.
        order, rank = rank_by_segment(torch.zeros_like(sentence), sentence)
        column = torch.empty_like(rank).scatter_(0, order, rank)  # a row's number in its sentence
        table = self.keys.new_zeros(last - first + 1, most_rows, queries.shape[1])
        table[sentence - first, column] = queries.to(table)
        # |key|² - 2 query·key is the squared distance, less a term that all keys share.
        used = slice(first, last + 1)
        gaps = torch.baddbmm(self.norms[used, None], table, self.keys[used].mT, alpha=-2)
        gaps = take(gaps.flatten(0, 1), (sentence - first) * most_rows + column)  # [R, M]
        nearest = top_columns(-gaps, NEIGHBOURS)

        # Gaps in bfloat16 are good enough to choose by, but not to vote by.
        keys = self.keys[sentence[:, None], nearest].to(queries)  # [R, NEIGHBOURS, D]
        distances = (keys - queries[:, None]).square().sum(2) / self.store.spread
        subwords = cells(self.subwords, sentence[:, None], nearest)
        distances, order = distances.masked_fill(subwords < 0, FAR).sort(stable=True)
        return NearestStates(subwords.gather(1, order), distances.clamp(max=FAR))


class Datastore(Resizable):
    """The keys and values of kNN-MT: a decoder state, and the subword that followed it."""

    def __init__(self) -> None:
        super().__init__()
        self.related = RelatedPairs()
        self.subwords = RaggedTable(torch.int32)  # each pair's target; every subword has a key
        self.keys: Tensor = nn.Buffer(torch.zeros(0, 0, dtype=torch.int8))
        self.centre: Tensor = nn.Buffer(torch.zeros(0))
        self.projection: Tensor = nn.Buffer(torch.zeros(0, 0))

    @property
    def spread(self) -> int:
        """The mean squared distance of two keys."""
        return 2 * self.keys.shape[1] * _STEPS_PER_DEVIATION**2

    def project(self, states: Tensor) -> Tensor:
        """Take states [N, H] to the space of the keys, [N, D]."""
        return (states.to(self.centre) - self.centre) @ self.projection

    def _fit_projection(self, states: Tensor) -> None:
        """Project onto the principal axes of these states, at a scale that suits an int8."""
        centre = states.mean(0)
        states = states - centre
        covariance = (states.T @ states).double() / len(states)
        variances, axes = torch.linalg.eigh(covariance)  # the largest come last
        deviation = variances[-_WIDTH:].mean().clamp(min=1e-18).sqrt()
        projection = axes[:, -_WIDTH:] * _STEPS_PER_DEVIATION / deviation
        # In a distributed run, all take the first process's axes, as their signs might differ.
        centre, projection = from_first_process((centre.cpu(), projection.cpu().contiguous()))
        self.centre = centre.to(states)
        self.projection = projection.to(states)

    def _keys_of(self, states: Tensor) -> Tensor:
        return self.project(states).round().clamp(-127, 127).to(torch.int8)

    def fit(self, network: Network, inputs: Rows, outputs: Rows) -> None:
        """Run the network over these pairs, and keep a key for each subword of the outputs."""
        self.related.fit(Ragged.from_lists(inputs, network.device))
        self.subwords.store(Ragged.from_lists(outputs, network.device))
        subwords = self.subwords.rows
        ranks = process_count()  # the processes that share out the work

        def read(pairs: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
            """A batch at a time: the places of these pairs' keys, and the states for them."""
            pair_inputs = [inputs[pair] for pair in pairs]
            pair_outputs = [outputs[pair] for pair in pairs]
            for rows, states in state_batches(network, pair_inputs, pair_outputs):
                batch_pairs = subwords.offsets.new_tensor([pairs[row] for row in rows])
                yield self._places(batch_pairs).values, states

        def read_whole(pairs: list[int]) -> tuple[Tensor, Tensor]:
            batches = list(read(pairs))
            places = torch.cat([places for places, _ in batches])
            return places, torch.cat([states for _, states in batches])

        def keys_of(pairs: list[int]) -> list[tuple[Tensor, Tensor]]:
            return [(places, self._keys_of(states)) for places, states in read(pairs)]

        # Only a sample is held as whole states. The others become keys as soon as they are read.
        sample = sample_rows(subwords, _FITTED_STATES).tolist()
        sample_places, sample_states = read_whole(sample)
        self._fit_projection(sample_states.to(self.centre))
        rest = sorted(set(range(len(outputs))) - set(sample))
        shares = [rest[rank::ranks] for rank in range(ranks)]
        batches_by_rank = spread_map(keys_of, shares, network.device, thread_safe=False)

        self.keys = self.keys.new_zeros(len(subwords.values), self.projection.shape[1])
        self.keys[sample_places] = self._keys_of(sample_states)
        for batches in batches_by_rank:
            for places, keys in batches:
                self.keys[places] = keys

    def _places(self, pairs: Tensor) -> Ragged:
        """For each of these pairs, the rows of `keys` that belong to its subwords."""
        rows = self.subwords[pairs]
        starts = take(self.subwords.offsets, pairs)
        return rows.with_values(take(starts, rows.owner) + rows.rank)

    def forward(self, inputs: Rows, dtype: torch.dtype = torch.float32) -> DatastoreSubset | None:
        """The keys that each of these inputs is to search, or None if the store is empty."""
        if not len(self.keys):
            return None
        pairs = self.related(Ragged.from_lists(inputs, self.keys.device))
        rows = self._places(pairs.values)  # a row for each pair
        rows = Ragged(rows.values, take(rows.offsets, pairs.offsets))  # joined into one per input
        # The extra padding makes sure that each input has NEIGHBOURS places to choose from.
        places = pad(rows.padded(-1)[:, :_SEARCHED], (0, NEIGHBOURS), value=-1)  # [S, M]
        keys = take(self.keys, places.clamp(min=0).flatten()).view(*places.shape, -1).to(dtype)
        norms = torch.linalg.vector_norm(keys, dim=2).square().masked_fill(places < 0, torch.inf)
        subwords = lookup(self.subwords.values, places, -1).long()
        return DatastoreSubset(self, keys, norms, subwords)
