"""Sorting a batch of lattices into levels, so that one operator can work on a whole level.

Every arc leads from a higher level to a lower one, so a pass from the lowest level up sees each
state after all that can follow it. The caller's *states* and *arcs* are renumbered on the way, and
are then called *nodes* and *edges*.

The arcs 0 -> 1, 0 -> 2, 1 -> 3 and 2 -> 3 give the levels {3}, {1, 2} and {0}, from the lowest up.

`Arcs` has a vector each for the arcs' lattice (`batch`), `source`, `target`, `label` and `scores`,
and `Finals` lists the states where a path may end. A `Dag` runs dynamic programs over nodes and
edges that are numbered by level. A `Ragged` holds rows of unequal length; a value's `owner` is its
row, and its `rank` its place there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.models.lattice.arcs import Arcs, Finals
from ebmt_torch.ops.dag import Dag
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, count_each, offsets_of, positions, take, where_true

_SPARSE = 4  # with over this many state numbers for each arc, the unused numbers are left out


@dataclass(frozen=True)
class SortedLattices:
    """A batch of lattices as one `Dag`, whose nodes are the states.

    An arc is an edge whose head is its source and whose tail is its target. Ending is an edge too,
    with no tail. So the inside score of a state sums over the ways from it to an end:

        inside[node] = logsumexp over the node's edges of (score[edge] + inside[next node])
    """

    dag: Dag
    starts: Tensor  # [B]: the node of each lattice's state 0
    origin: Tensor  # [E]: each edge's index in the caller's arcs, followed by the final states
    offsets: Tensor  # [N + 1]: where the edges of each node start. They keep the caller's order.
    label: Tensor  # [E]

    @property
    def end(self) -> int:
        """The node that stands for a path that has ended."""
        return self.dag.size

    @property
    def next_node(self) -> Tensor:
        """[E]: the node that each edge leads to."""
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
    """Number the states of all `size` lattices together."""
    highest = arcs.batch.new_zeros(size)
    highest.scatter_reduce_(0, arcs.batch, arcs.source, "amax")
    highest.scatter_reduce_(0, arcs.batch, arcs.target, "amax")
    highest.scatter_reduce_(0, finals.batch, finals.state, "amax")
    offsets = offsets_of(highest + 1)
    count = int(offsets[-1])
    if count > _SPARSE * (len(arcs.batch) + len(finals.batch) + size):
        return _numbered_by_sorting(arcs, finals, size)

    # Each lattice gets a range of numbers, whether or not it uses them all.
    states = Ragged(positions(count, offsets), offsets)
    return _Numbering(
        starts=offsets[:-1],
        source=take(offsets, arcs.batch) + arcs.source,
        target=take(offsets, arcs.batch) + arcs.target,
        final=take(offsets, finals.batch) + finals.state,
        lattice=states.owner,
        state=states.rank,
    )


def _numbered_by_sorting(arcs: Arcs, finals: Finals, size: int) -> _Numbering:
    """Number only the states that are used, for lattices whose own numbers have wide holes."""
    keys = [
        positions(size, arcs.batch) << 32,  # each lattice's state 0
        pack(arcs.batch, arcs.source),
        pack(arcs.batch, arcs.target),
        pack(finals.batch, finals.state),
    ]
    distinct, number = torch.cat(keys).unique(return_inverse=True)
    starts, source, target, final = number.split([len(part) for part in keys])
    lattice, state = unpack(distinct)
    return _Numbering(starts, source, target, final, lattice, state)


def _dead_ends(numbers: _Numbering) -> Tensor:
    """The states that an arc enters, and that none leaves."""
    is_end = torch.zeros_like(numbers.state, dtype=torch.bool)
    is_end.index_fill_(0, numbers.target, True)
    is_end.index_fill_(0, numbers.source, False)
    return where_true(is_end)


class _Level(NamedTuple):
    """States with no arc between any two of them."""

    states: Tensor
    edges: Ragged  # a row for each state: the edges that leave it


def _levels(edges: Ragged, tail: Tensor, lattice: Tensor) -> list[_Level]:
    """Sort the states by Kahn's algorithm: each is taken once all the arcs into it have been.

    `edges` has a row for each state, `tail` is the state that each edge enters, and `lattice` is
    that of each state. The levels come in the order of the paths, from their starts.
    """
    count = len(edges)
    waiting = count_each(tail, count + 1)  # by state: the arcs into it that are not yet taken
    waiting[count:] += 1  # the end is no state, so it must never be ready
    ready = where_true(waiting == 0)
    levels = []
    while len(ready):
        leaving = edges[ready]
        levels.append(_Level(ready, leaving))
        reached = take(tail, leaving.values)
        minus_ones = reached.new_full((1,), -1).expand_as(reached)
        waiting.scatter_add_(0, reached, minus_ones)
        is_ready = take(waiting, reached) == 0
        ready = take(reached, where_true(is_ready)).unique()
    stuck = where_true(waiting[:count])
    if len(stuck):
        raise EbmtError(f"lattice {int(lattice[stuck[0]])} has a cycle, but must be acyclic")
    return levels


def sort_lattices(arcs: Arcs, finals: Finals | None, size: int) -> tuple[SortedLattices, Finals]:
    """Give the sorted lattices, and their final states. By default, those are the dead ends."""
    given = finals
    if given is None:
        given = Finals(arcs.batch[:0], arcs.batch[:0], arcs.scores[:0])
    numbers = _numbered(arcs, given, size)
    final = numbers.final
    count = len(numbers.state)
    if finals is None:
        final = _dead_ends(numbers)
        scores = arcs.scores.new_zeros(len(final))
        finals = Finals(take(numbers.lattice, final), take(numbers.state, final), scores)
    elif len(final.unique()) < len(final):
        raise EbmtError("a final state is listed twice")

    # The edges are the arcs, and then one from each final state to the end, which is state `count`.
    head = torch.cat([numbers.source, final])
    tail = torch.cat([numbers.target, torch.full_like(final, count)])
    by_state = Ragged.from_lengths(head.int().argsort(stable=True), count_each(head, count))
    levels = _levels(by_state, tail, numbers.lattice)
    levels.reverse()  # the last states are the lowest level

    # Renumber both states and edges in the order of the levels.
    nothing = head[:0]
    states = torch.cat([nothing] + [level.states for level in levels])
    origin = torch.cat([nothing] + [level.edges.values for level in levels])
    node = head.new_full((count + 1,), count)  # by state; the end keeps its number
    node.index_copy_(0, states, positions(count, head))
    dag = Dag(
        head=take(node, take(head, origin)),
        tails=take(node, take(tail, origin))[None],
        node_counts=[len(level.states) for level in levels],
        edge_counts=[len(level.edges.values) for level in levels],
    )
    offsets = offsets_of(take(by_state.lengths, states))
    label = take(torch.cat([arcs.label, torch.full_like(final, EPSILON)]), origin)
    return SortedLattices(dag, take(node, numbers.starts), origin, offsets, label), finals
