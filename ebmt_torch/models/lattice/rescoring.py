"""Splitting the states of lattices by the words before them, as an n-gram model needs.

A new state is an old node with a *context*: the language model's state for the words that led
there. Each start has the context <s>. From there, level by level:

    (node, context) is a state,  an edge with the word w leads from node to next
        =>  (next, context w) is a state, reached by a copy of that edge with log p(w | context)

Say that "a" and "the" both lead to node 1, and that "cat" leaves it. Under a bigram model, node 1
becomes two states, and "cat" two edges: one with log p(cat | a), and one with log p(cat | the).
Both have the context "cat" afterwards, so they lead to the same state.

`SortedLattices` is a batch of lattices whose nodes are numbered by *level*. Every edge leads to a
lower level, or to the node `end`. `LmScorer.join` takes the states of a context and of a word, and
gives what the context changes in the word's score, and the next context. `take(a, i)` is `a[i]`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.limits import MAX_ARCS
from ebmt_torch.models.lattice.graph import SortedLattices
from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.models.lm.states import LmScorer
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, expand, positions, take, where_true
from ebmt_torch.ops.segments import group, rank_in_run
from ebmt_torch.text.vocabulary import BOS, EOS

NO_STATE = -1  # the target of an edge that ends a path


class SplitEdges(NamedTuple):
    """The edges of the new lattices."""

    batch: Tensor
    source: Tensor
    target: Tensor
    edge: Tensor  # the old edge that it is a copy of
    log_probs: Tensor  # of its word, or of the sentence's end


class _Arrivals(NamedTuple):
    """New edges whose targets are not numbered yet."""

    edge_number: Tensor  # among the new edges. The start of lattice b has -1 - b.
    lattice: Tensor
    node: Tensor  # that it enters, in the old graph
    context: Tensor  # [arrivals, S]: the state of the language model

    def select(self, rows: Tensor) -> "_Arrivals":
        return _Arrivals._make(take(column, rows) for column in self)

    def followed_by(self, later: "_Arrivals") -> "_Arrivals":
        columns = zip(self, later, strict=True)
        return _Arrivals._make(torch.cat([first, second]) for first, second in columns)


class _LevelResult(NamedTuple):
    """What one level adds to the new lattices. States are numbered through the whole batch."""

    lattice: Tensor  # of each new state
    arrived_edge: Tensor  # the new edges that enter the level, as in `_Arrivals.edge_number`
    arrived_at: Tensor  # the state that each of those enters
    source: Tensor  # of each new edge that leaves the level
    edge: Tensor  # the old edge that each of those is a copy of
    log_probs: Tensor  # of each of those


def _edge_words(graph: SortedLattices, lm: NgramModel) -> Ragged:
    """Give a row for each edge, with its word or none. An edge that ends a path writes </s>."""
    ends_path = graph.next_node == graph.end
    words = lm.own_ids(graph.label).masked_fill(ends_path, EOS)
    has_word = ends_path | (graph.label != EPSILON)
    return Ragged.from_mask(words[:, None], has_word[:, None])


def split_by_context(graph: SortedLattices, is_possible: Tensor, lm: NgramModel) -> SplitEdges:
    """Copy each edge for each context before it. Contexts that the model cannot tell apart merge.

    Only the edges that are possible [E], and that the start can reach, are kept.
    """
    scorer = LmScorer(lm)
    word_scores, word_states = scorer.score(_edge_words(graph, lm))
    starts = graph.starts
    edge_counts = graph.offsets.diff()
    lattices = positions(len(starts), starts)
    _, start_context = scorer.score(Ragged.from_lists([[BOS]], starts.device))
    waiting = _Arrivals(-1 - lattices, lattices, starts, start_context.expand(len(starts), -1))

    nothing = starts[:0]
    levels = [_LevelResult(nothing, nothing, nothing, nothing, nothing, word_scores[:0])]
    state_count = 0
    edge_count = 0
    for nodes, _ in reversed(list(graph.dag.levels())):  # paths lead from high levels to low ones
        # The arrivals at this level become states: one for each node and context.
        arrived = waiting.select(where_true(waiting.node >= nodes.start))
        waiting = waiting.select(where_true(waiting.node < nodes.start))
        first, state_of_arrival = group(hash_columns(arrived.node, *arrived.context.unbind(1)))
        states = arrived.select(first)

        # Each state gets a copy of its node's edges.
        leaving = take(edge_counts, states.node)
        if edge_count + int(leaving.sum()) > MAX_ARCS:
            raise EbmtError(
                f"rescoring would make over {MAX_ARCS:,} arcs; give fewer lattices at once, fewer "
                "arcs for each state, or a model of lower order"
            )
        state, rank = expand(leaving)
        edge = take(take(graph.offsets, states.node), state) + rank
        possible = where_true(take(is_possible, edge))
        state = take(state, possible)
        edge = take(edge, possible)
        change, context = scorer.join(take(states.context, state), take(word_states, edge))
        level = _LevelResult(
            lattice=states.lattice,
            arrived_edge=arrived.edge_number,
            arrived_at=state_count + state_of_arrival,
            source=state_count + state,
            edge=edge,
            log_probs=change + take(word_scores, edge),
        )
        levels.append(level)

        # Those copies wait for the level that they enter.
        numbers = edge_count + positions(len(edge), edge)
        new = _Arrivals(numbers, take(states.lattice, state), take(graph.next_node, edge), context)
        new = new.select(where_true(new.node != graph.end))
        waiting = waiting.followed_by(new)
        state_count += len(first)
        edge_count += len(edge)
    return _joined(levels)


def _joined(levels: list[_LevelResult]) -> SplitEdges:
    """Put the levels' edges together, and let each lattice count its own states from 0."""
    lattice = torch.cat([level.lattice for level in levels])
    ordered, order = lattice.sort(stable=True)
    # A lattice's start was reached first, so it becomes state 0.
    local_number = torch.empty_like(order).index_copy_(0, order, rank_in_run(ordered))

    source = torch.cat([level.source for level in levels])
    arrived_edge = torch.cat([level.arrived_edge for level in levels])
    arrived_at = torch.cat([level.arrived_at for level in levels])
    is_edge = arrived_edge >= 0  # and not the start of a lattice
    target = torch.full_like(source, NO_STATE)
    target[arrived_edge[is_edge]] = take(local_number, arrived_at[is_edge])
    return SplitEdges(
        batch=take(lattice, source),
        source=take(local_number, source),
        target=target,
        edge=torch.cat([level.edge for level in levels]),
        log_probs=torch.cat([level.log_probs for level in levels]),
    )
