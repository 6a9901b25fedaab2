"""Unfolding a searched hypergraph into a lattice, with a path for each of its good derivations.

In the hypergraph, an edge builds its *head* node from up to two *tail* nodes, and writes words
before, between and after them. In a lattice, each arc just writes a word. So a node is copied for
each place where it can start (Iglesias et al., 2009), and its edges become chains of arcs there.

A state of the lattice is the hash of all that comes before it: of words, and of nodes that have
been passed as a whole. So derivations share their beginnings, and the ways through a node meet
again at its end.

Say that the root writes "I like X", where X is "tea" or "coffee". The lattice is then:

    0 -I-> 1 -like-> 2 -tea----> 3 --> 5 --> 6
                     2 -coffee-> 4 --> 5

The arcs without a word each complete an edge, and stand for its score. State 5 is the hash of "I",
"like" and the node X, so both ways through X reach it.

A *derivation* is a tree of edges that spells one translation. Only those near the best are
unfolded. The root starts with some *slack*, which is the score that may still be lost. Each edge
uses up its *regret*, which is how far it falls short of its head's best edge, and hands the rest to
each of its tails.
"""

from collections.abc import Sequence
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
    """The arcs of a batch's lattices. Each starts at its state 0, and ends where no arc leaves."""

    sentence: Tensor
    source: Tensor  # the state that the arc leaves
    target: Tensor  # the state that it enters
    token: Tensor  # or NOTHING
    edge: Tensor  # the edge that the arc completes, and whose score it takes; or NOTHING

    def select(self, rows: Tensor) -> "UnfoldedArcs":
        return UnfoldedArcs._make(take(column, rows) for column in self)


class _Visits(NamedTuple):
    """Copies of nodes that are still to be unfolded."""

    node: Tensor
    entry: Tensor  # the state before it
    slack: Tensor  # how far behind the node's best derivation another may be

    def select(self, rows: Tensor) -> "_Visits":
        return _Visits._make(take(column, rows) for column in self)


def _cat_columns(tables: Sequence[tuple[Tensor, ...]]) -> list[Tensor]:
    """Join tables that have the same columns."""
    parts_by_column = zip(*tables, strict=True)
    return [torch.cat(parts) for parts in parts_by_column]


def _after_node(state: Tensor, node: Tensor) -> Tensor:
    """Give the state that is reached by passing a whole node."""
    return extend_hash(state, ~node)  # a node's number is negated, to differ from every word's


def _write(words: Ragged, state: Tensor, sentence: Tensor, arcs: list[UnfoldedArcs]) -> Tensor:
    """Add a chain of arcs after each state, for its row of words. Give the states after them."""
    state = state.clone()
    for position in range(words.longest):
        row = where_true(words.lengths > position)
        word = take(words.values, take(words.offsets, row) + position)
        before = take(state, row)
        after = extend_hash(before, word)
        state[row] = after
        no_edge = torch.full_like(row, NOTHING)
        arcs.append(UnfoldedArcs(take(sentence, row), before, after, word, no_edge))
    return state


def unfold(graph: Hypergraph, scores: Tensor, segments: Ragged, limit: int) -> UnfoldedArcs:
    """Keep every derivation that is as good as the best one through the `limit`-th best edge.

    The edges of a sentence are ranked by the best derivation that goes through each.

    `scores` [E] are whole numbers. Edge e writes the rows 3e + (0, 1, 2) of `segments` around its
    tails.
    """
    levels, floor, inside = promising_edges(graph, scores, limit)
    head, order = levels.head.sort(stable=True)
    edges_of_node = Ragged.from_owners(take(levels.edge, order), head, len(graph.level))
    # An edge's regret is how much is lost by taking it in place of its head's best edge.
    regrets = take(inside, graph.head) - scores - inside[graph.tail_slots].sum(0)

    starts = scramble(~graph.roots)
    waiting = _Visits(graph.roots, starts, slack=take(inside[:-1] - floor, graph.roots))
    arcs: list[UnfoldedArcs] = []
    while len(waiting.node):
        # From the top down, so that all the ways to a copy are known before it is unfolded.
        level = take(graph.level, waiting.node)
        top_level = level.max()
        visits = waiting.select(where_true(level == top_level))
        later = [waiting.select(where_true(level < top_level))]
        edge, visits = _affordable_edges(_merged(visits), edges_of_node, regrets)
        slack = visits.slack - take(regrets, edge)
        sentence = take(graph.sentence, visits.node)

        # Write each edge's words, and leave room for its tails, which are unfolded later.
        state = _write(segments[3 * edge], visits.entry, sentence, arcs)
        for number, tails in enumerate(graph.tails, 1):
            tail = take(tails, edge)
            later.append(_Visits(tail, state, slack).select(where_true(tail != NO_TAIL)))
            state = torch.where(tail == NO_TAIL, state, _after_node(state, tail))
            state = _write(segments[3 * edge + number], state, sentence, arcs)
        exits = _after_node(visits.entry, visits.node)
        no_word = torch.full_like(edge, NOTHING)
        arcs.append(UnfoldedArcs(sentence, state, exits, no_word, edge))
        waiting = _Visits._make(_cat_columns(later))
    return _numbered(UnfoldedArcs._make(_cat_columns(arcs)), starts)


def _merged(visits: _Visits) -> _Visits:
    """Of the visits to one node from one state, keep that with the most slack."""
    exits = _after_node(visits.entry, visits.node)
    best, _ = best_per_key(visits.slack.double(), exits)
    return visits.select(best)


def _affordable_edges(
    visits: _Visits, edges_of_node: Ragged, regrets: Tensor
) -> tuple[Tensor, _Visits]:
    """Give the edges whose regret is within the slack of a visit to their head, and that visit."""
    visit, rank = expand(take(edges_of_node.lengths, visits.node))  # a loop over each one's edges
    first_place = take(edges_of_node.offsets, visits.node)
    edge = take(edges_of_node.values, take(first_place, visit) + rank)
    affordable = where_true(take(regrets, edge) <= take(visits.slack, visit))
    return take(edge, affordable), visits.select(take(visit, affordable))


def _numbered(arcs: UnfoldedArcs, starts: Tensor) -> UnfoldedArcs:
    """Keep each shared arc once, and give the states small numbers in place of their hashes."""
    arcs = arcs.select(first_occurrences(extend_hash(arcs.target, arcs.edge)))
    hashes = torch.cat([starts, arcs.target])  # every state is a start, or some arc enters it
    sentence = torch.cat([positions(len(starts), starts), arcs.sentence])
    states = first_occurrences(hashes)
    sentence, order = take(sentence, states).sort(stable=True)  # each start stays first
    sorted_hashes, place = take(hashes, take(states, order)).sort()
    number = take(rank_in_run(sentence), place)  # of each sorted hash, within its sentence
    return arcs._replace(
        source=take(number, torch.searchsorted(sorted_hashes, arcs.source)),
        target=take(number, torch.searchsorted(sorted_hashes, arcs.target)),
    )
