"""Sorting a batch of lattices into levels, so that one operator can work on a whole level."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.models.lattice.arcs import Arcs, Finals
from ebmt_torch.ops.dag import Dag
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, offsets_of, positions, take, tally_of, where_true

_SPARSE = 4  # with more numbers than this for each arc, most of them are no states


@dataclass(frozen=True)
class SortedLattices:
    """A batch of lattices as one `Dag`, whose nodes are the states.

    An arc is an edge whose head is its source and whose tail is its target. So the inside score
    of a state sums over the ways from it to an end. Ending is an edge too, with no tail.
    """

    dag: Dag
    starts: Tensor  # [B]: the node of each lattice's state 0
    origin: Tensor  # [E]: each edge's place among the arcs, which the final states follow
    offsets: Tensor  # [N + 1]: where the edges of each node start. They keep the caller's order.
    label: Tensor  # [E]

    @property
    def end(self) -> int:
        """The node that stands for a path that has ended."""
        return self.dag.size

    @property
    def next_node(self) -> Tensor:
        """[E]."""
        return self.dag.tails[0]


@dataclass(frozen=True)
class _Numbering:
    """One range of numbers for the states of all lattices."""

    starts: Tensor  # [B]
    source: Tensor  # [arcs]
    target: Tensor  # [arcs]
    final: Tensor  # [final states that were given]
    lattice: Tensor  # [states]
    state: Tensor  # [states]: its number within its lattice


def _numbered(arcs: Arcs, finals: Finals, size: int) -> _Numbering:
    places = (arcs.batch, arcs.source), (arcs.batch, arcs.target), (finals.batch, finals.state)
    highest = arcs.batch.new_zeros(size)
    for batch, state in places:
        highest.scatter_reduce_(0, batch, state, "amax")
    offsets = offsets_of(highest + 1)
    count = int(offsets[-1])
    if count <= _SPARSE * (len(arcs.batch) + len(finals.batch) + size):
        source, target, final = (take(offsets, batch) + state for batch, state in places)
        states = Ragged(positions(count, offsets), offsets)
        return _Numbering(offsets[:-1], source, target, final, states.owner, states.rank)
    keys = [positions(size, offsets) << 32, *(pack(batch, state) for batch, state in places)]
    distinct, number = torch.cat(keys).unique(return_inverse=True)
    starts, source, target, final = number.split([len(part) for part in keys])
    return _Numbering(starts, source, target, final, *unpack(distinct))


def _dead_ends(numbers: _Numbering) -> Tensor:
    """The states that an arc enters, and that none leaves."""
    is_end = torch.zeros_like(numbers.state, dtype=torch.bool)
    return where_true(
        is_end.index_fill_(0, numbers.target, True).index_fill_(0, numbers.source, False)
    )


def _levels(edges: Ragged, tail: Tensor, lattice: Tensor) -> list[tuple[Tensor, Ragged]]:
    """Kahn's algorithm: a state is taken once all the arcs into it have been.

    `edges` has a row for each state. Returns the states of each round, and their rows.
    """
    count = len(edges)
    waiting = tally_of(tail, count + 1)
    waiting[count:] += 1  # the end is no state, so it must never be ready
    ready = where_true(waiting == 0)
    rounds = []
    while len(ready):
        leaving = edges[ready]
        rounds.append((ready, leaving))
        reached = take(tail, leaving.values)
        waiting.scatter_add_(0, reached, reached.new_full((1,), -1).expand_as(reached))
        ready = take(reached, where_true(take(waiting, reached) == 0)).unique()
    if len(stuck := where_true(waiting[:count])):
        raise EbmtError(f"lattice {int(lattice[stuck[0]])} has a cycle, but must be acyclic")
    return rounds


def sort_lattices(arcs: Arcs, finals: Finals | None, size: int) -> tuple[SortedLattices, Finals]:
    """Also returns the final states. If none are given, they are the dead ends."""
    given = finals or Finals(arcs.batch[:0], arcs.batch[:0], arcs.scores[:0])
    numbers = _numbered(arcs, given, size)
    final = numbers.final
    count = len(numbers.state)
    if finals is None:
        final = _dead_ends(numbers)
        scores = arcs.scores.new_zeros(len(final))
        finals = Finals(take(numbers.lattice, final), take(numbers.state, final), scores)
    elif len(final.unique()) < len(final):
        raise EbmtError("a final state is listed twice")

    head = torch.cat([numbers.source, final])
    tail = torch.cat([numbers.target, torch.full_like(final, count)])
    by_state = Ragged.from_lengths(head.int().argsort(stable=True), tally_of(head, count))
    rounds = _levels(by_state, tail, numbers.lattice)[::-1]  # the last states are the lowest level

    nothing = head[:0]
    states = torch.cat([nothing, *(ready for ready, _ in rounds)])
    origin = torch.cat([nothing, *(leaving.values for _, leaving in rounds)])
    node = head.new_full((count + 1,), count).index_copy_(0, states, positions(count, head))
    dag = Dag(
        take(node, take(head, origin)),
        take(node, take(tail, origin))[None],
        [len(ready) for ready, _ in rounds],
        [len(leaving.values) for _, leaving in rounds],
    )
    offsets = offsets_of(take(by_state.lengths, states))
    label = take(torch.cat([arcs.label, torch.full_like(final, EPSILON)]), origin)
    return SortedLattices(dag, take(node, numbers.starts), origin, offsets, label), finals
