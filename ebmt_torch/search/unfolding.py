"""Unfolding a searched hypergraph into a lattice, with a path for each of its good derivations.

A node is copied for each place where it can start (Iglesias et al., 2009). A state of the lattice
is the hash of all that comes before it: of words, and of nodes that have been passed as a whole.
So derivations share their beginnings, and the ways through a node meet again at its end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import extend_hash, scramble
from ebmt_torch.ops.ragged import Ragged, expand, positions, take, where_true
from ebmt_torch.ops.segments import best_per_key, first_occurrences, rank_in_run
from ebmt_torch.search.forest import NO_TAIL, Hypergraph
from ebmt_torch.search.kbest import promising_edges

NOTHING = -1  # in place of a word, or of an edge


class UnfoldedArcs(NamedTuple):
    """Each lattice starts at its state 0, and ends where no arc leaves."""

    sentence: Tensor
    source: Tensor
    target: Tensor
    token: Tensor  # or NOTHING
    edge: Tensor  # the edge that the arc completes, and whose score it takes; or NOTHING


class _Visits(NamedTuple):
    """Copies of nodes that are still to be unfolded."""

    node: Tensor
    entry: Tensor  # the state before it
    slack: Tensor  # how far behind the node's best derivation another may be

    def select(self, rows: Tensor) -> "_Visits":
        return _Visits(*(take(column, rows) for column in self))


def _after_node(state: Tensor, node: Tensor) -> Tensor:
    return extend_hash(state, ~node)  # a node's number is negated, to differ from every word's


def _write(words: Ragged, state: Tensor, sentence: Tensor, arcs: list[UnfoldedArcs]) -> Tensor:
    """Add a chain of arcs after each state, for its row of words. Returns the states after them."""
    state = state.clone()
    for position in range(words.longest):
        row = where_true(words.lengths > position)
        word = take(words.values, take(words.offsets, row) + position)
        before = take(state, row)
        state[row] = extend_hash(before, word)
        no_edge = torch.full_like(row, NOTHING)
        arcs.append(UnfoldedArcs(take(sentence, row), before, take(state, row), word, no_edge))
    return state


def unfold(graph: Hypergraph, scores: Tensor, segments: Ragged, limit: int) -> UnfoldedArcs:
    """Keep every derivation that is as good as the best one through the `limit`-th best edge.

    `scores` are `quantized`. Edge e writes the rows 3e + (0, 1, 2) of `segments` around its tails.
    """
    levels, floor, inside = promising_edges(graph, scores, limit)
    head, edges = levels.head.sort(stable=True)
    by_node = Ragged.from_owners(take(levels.edge, edges), head, len(graph.level))
    regrets = take(inside, graph.head) - scores - inside[graph.tail_slots].sum(0)

    starts = scramble(~graph.roots)
    waiting = _Visits(graph.roots, starts, take(inside[:-1] - floor, graph.roots))
    arcs: list[UnfoldedArcs] = []
    while len(waiting.node):
        # From the top down, so that all the ways to a copy are known before it is unfolded.
        level = take(graph.level, waiting.node)
        visits = waiting.select(where_true(level == level.max()))
        later = [waiting.select(where_true(level < level.max()))]
        exits = _after_node(visits.entry, visits.node)
        visits = visits.select(best_per_key(visits.slack.double(), exits)[0])

        visit, rank = expand(take(by_node.lengths, visits.node))
        edge = take(by_node.values, take(take(by_node.offsets, visits.node), visit) + rank)
        good = where_true(take(regrets, edge) <= take(visits.slack, visit))
        edge = take(edge, good)
        visits = visits.select(take(visit, good))
        slack = visits.slack - take(regrets, edge)
        sentence = take(graph.sentence, visits.node)

        state = _write(segments[3 * edge], visits.entry, sentence, arcs)
        for number, tails in enumerate(graph.tails, 1):
            tail = take(tails, edge)
            later.append(_Visits(tail, state, slack).select(where_true(tail != NO_TAIL)))
            state = torch.where(tail == NO_TAIL, state, _after_node(state, tail))
            state = _write(segments[3 * edge + number], state, sentence, arcs)
        exits = _after_node(visits.entry, visits.node)
        arcs.append(UnfoldedArcs(sentence, state, exits, torch.full_like(edge, NOTHING), edge))
        waiting = _Visits(*map(torch.cat, zip(*later, strict=True)))
    return _numbered(UnfoldedArcs(*map(torch.cat, zip(*arcs, strict=True))), starts)


def _numbered(arcs: UnfoldedArcs, starts: Tensor) -> UnfoldedArcs:
    """Write each shared arc once, and give the states small numbers in place of their hashes."""
    distinct = first_occurrences(extend_hash(arcs.target, arcs.edge))
    arcs = UnfoldedArcs(*(take(column, distinct) for column in arcs))
    hashes = torch.cat([starts, arcs.target])
    sentence = torch.cat([positions(len(starts), starts), arcs.sentence])
    states = first_occurrences(hashes)
    sentence, order = take(sentence, states).sort(stable=True)  # each start stays first
    known, place = take(hashes, take(states, order)).sort()
    number = take(rank_in_run(sentence), place)
    source, target = (
        take(number, torch.searchsorted(known, x)) for x in (arcs.source, arcs.target)
    )
    return arcs._replace(source=source, target=target)
