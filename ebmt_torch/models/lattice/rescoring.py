"""Splitting the states of lattices by the words before them, as an n-gram model needs."""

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

    number: Tensor  # of the new edge. The start of lattice b has -1 - b.
    lattice: Tensor
    node: Tensor  # that it enters, in the old graph
    context: Tensor  # [arrivals, S]: the state of the language model

    def select(self, rows: Tensor) -> "_Arrivals":
        return _Arrivals(*(take(column, rows) for column in self))


def _edge_words(graph: SortedLattices, lm: NgramModel) -> Ragged:
    """A row for each edge, with its word or none."""
    ends = graph.next_node == graph.end
    words = lm.own_ids(graph.label).masked_fill(ends, EOS)
    return Ragged.from_mask(words[:, None], (ends | (graph.label != EPSILON))[:, None])


def split_by_context(graph: SortedLattices, is_possible: Tensor, lm: NgramModel) -> SplitEdges:
    """A new state is an old one with a context. Contexts that the model cannot tell apart merge.

    Only the edges that are possible [E], and that the start can reach, are kept.
    """
    scorer = LmScorer(lm)
    word_scores, word_states = scorer.score(_edge_words(graph, lm))
    starts = graph.starts
    edge_counts = graph.offsets.diff()
    lattices = positions(len(starts), starts)
    opening = scorer.score(Ragged.from_lists([[BOS]], starts.device))[1]
    waiting = _Arrivals(-1 - lattices, lattices, starts, opening.expand(len(starts), -1))

    nothing = starts[:0]
    lattices_of_states = [nothing]
    entered = [(nothing, nothing)]
    edges = [(nothing, nothing, word_scores[:0])]
    state_count = edge_count = 0
    for nodes, _ in reversed(list(graph.dag.levels())):
        arrived = waiting.select(where_true(waiting.node >= nodes.start))
        waiting = waiting.select(where_true(waiting.node < nodes.start))
        first, member = group(hash_columns(arrived.node, *arrived.context.unbind(1)))
        states = arrived.select(first)
        entered.append((arrived.number, state_count + member))
        lattices_of_states.append(states.lattice)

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
        edges.append((state_count + state, edge, change + take(word_scores, edge)))

        numbers = edge_count + positions(len(edge), edge)
        new = _Arrivals(numbers, take(states.lattice, state), take(graph.next_node, edge), context)
        new = new.select(where_true(new.node != graph.end))
        waiting = _Arrivals(*map(torch.cat, zip(waiting, new, strict=True)))
        state_count += len(first)
        edge_count += len(edge)

    # Each lattice counts its own states from 0. Its start was reached first.
    lattice = torch.cat(lattices_of_states)
    ordered, order = lattice.sort(stable=True)
    own_number = torch.empty_like(order).index_copy_(0, order, rank_in_run(ordered))
    source, edge, log_probs = map(torch.cat, zip(*edges, strict=True))
    number, state = map(torch.cat, zip(*entered, strict=True))
    target = torch.full_like(source, NO_STATE)
    target[number[number >= 0]] = take(own_number, state[number >= 0])
    return SplitEdges(take(lattice, source), take(own_number, source), target, edge, log_probs)
