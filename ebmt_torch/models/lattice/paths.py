"""The best paths of sorted lattices.

One backward pass gives each node's best way to an end. An edge's *regret* is what a path loses by
taking it in place of that way:

    best[end]    = 0
    best[node]   = max over the node's edges of (score[edge] + best[next node])
    regret[edge] = best[node] - (score[edge] + best[next node])

A path scores best[start] less the sum of its regrets, so the best paths have the least regret.

If a node's two edges lead to the end with the scores -1 and -3, their regrets are 0 and 2.

`SortedLattices` has the N nodes and E edges of B lattices. Edge e leads from `dag.head[e]` to
`next_node[e]`, and writes `label[e]`, or nothing if that is EPSILON. All paths finish at one node,
`end`. A *beginning* is a path from a start that may not have got there yet. `take(a, i)` is `a[i]`.

In the tables here, an *idle* edge follows the real ones. It leads from the end to the end, and has
no regret, label or score. A path that has ended takes it until all others have too.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.models.lattice.arcs import PADDING
from ebmt_torch.models.lattice.graph import SortedLattices
from ebmt_torch.ops.hashing import HASH_BASE, hash_columns, scramble
from ebmt_torch.ops.ragged import Ragged, expand, take, where_true
from ebmt_torch.ops.segments import best_per_key, rank_in_run, top_per_segment


def _regrets(graph: SortedLattices, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Give each edge's regret [E], and whether each lattice has a path [B].

    The regret of an edge that leads to no end is NaN or inf.
    """
    best = graph.dag.best(scores)
    best_through_edge = take(best, graph.next_node).add_(scores.detach())
    regrets = take(best, graph.dag.head).sub_(best_through_edge)
    has_path = take(best, graph.starts) > -torch.inf
    return regrets, has_path


def _best_edges(graph: SortedLattices, regrets: Tensor) -> Tensor:
    """[N + 1]: each node's first edge with no regret, or else the idle edge."""
    edge = where_true(regrets == 0)
    idle = len(regrets)
    choice = edge.new_full((graph.end + 1,), idle)
    return choice.scatter_reduce_(0, take(graph.dag.head, edge), edge, "amin")


def best_path(graph: SortedLattices, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Give the edges [B, steps] of each lattice's best path, and whether it has one [B]."""
    regrets, has_path = _regrets(graph, scores)
    choice = _best_edges(graph, regrets)
    next_node = pad(graph.next_node, (0, 1), value=graph.end)
    edges = [take(choice, graph.starts)]
    level_count = len(graph.dag.node_counts)  # no path has more edges than this
    for _ in range(level_count - 1):
        node = take(next_node, edges[-1])
        edges.append(take(choice, node))
    return torch.stack(edges, 1), has_path


class _Spellings:
    """Hashes of what paths write. That of the labels w0, w1... is the sum of hash(wi) * BASE**i.

    So hash(a b) = hash(a) + BASE**len(a) * hash(b), and the string that a beginning will write, if
    it goes on in the best way, is known before it gets there.
    """

    def __init__(self, graph: SortedLattices, regrets: Tensor) -> None:
        is_word = pad(graph.label != EPSILON, (0, 1))
        self.word = pad(scramble(graph.label), (0, 1)) * is_word  # by edge: its label's hash
        self.step = torch.where(is_word, HASH_BASE, 1)  # by edge: the factor on all later words
        choice = _best_edges(graph, regrets)
        is_chosen = torch.zeros_like(is_word).index_fill_(0, choice, True)
        # The hash of each node's best way to the end, which starts with its chosen edge:
        # rest[node] = word[edge] + step[edge] * rest[next node]
        self.rest = graph.dag.flow_up(self.step * is_chosen, take(self.word, choice))


def _of_best_strings(
    lattice: Tensor, regret: Tensor, state: Tensor, string: Tensor, k: int
) -> Tensor:
    """Choose the beginnings whose best endings write one of their lattice's k best strings.

    For each beginning, `state` is a hash of its node and all that it wrote, and `string` that of
    what it will have written in the end. Of those with the same `state`, only the best is kept.
    """
    kept = best_per_key(-regret, state)[0].sort().values
    lattice = take(lattice, kept)
    regret = take(regret, kept)

    # Each string is as good as its best beginning.
    winner, string_number = best_per_key(-regret, take(string, kept))
    winner = winner.sort().values  # so that a tie goes to the earlier arc
    best_winners = top_per_segment(-take(regret, winner), take(lattice, winner), k)
    best_strings = take(string_number, take(winner, best_winners))
    return take(kept, where_true(torch.isin(string_number, best_strings)))


class _Step(NamedTuple):
    """How each entry of the beam came from the beam before."""

    parent: Tensor  # the entry that it continues
    edge: Tensor


def best_paths(
    graph: SortedLattices, scores: Tensor, k: int, distinct: bool
) -> tuple[Tensor, Tensor]:
    """Give the edges [B, k, steps] of each lattice's k best paths, and which of them exist [B, k].

    This is a beam search, one edge a step. It is exact, because the best path that goes on from a
    beginning has no more regret than that beginning, and no two beginnings share a path. With
    `distinct`, only the best of the paths that write the same labels counts.
    """
    regrets, has_path = _regrets(graph, scores)
    spellings = _Spellings(graph, regrets) if distinct else None
    idle = len(regrets)
    regrets = pad(regrets, (0, 1))
    next_node = pad(graph.next_node, (0, 1), value=graph.end)
    edge_counts = pad(graph.offsets.diff(), (0, 1), value=1)

    # The beam: for each beginning, its lattice, its last node and its regret.
    lattice = where_true(has_path)
    node = take(graph.starts, lattice)
    regret = regrets.new_zeros(len(lattice))
    # Also the hash of what it wrote, which starts differently in each lattice, and BASE**length.
    written = scramble(~lattice)
    factor = torch.ones_like(lattice)
    steps = []
    while (node != graph.end).any():
        # Go on along every edge that leads to an end.
        parent, rank = expand(take(edge_counts, node))
        edge = take(take(graph.offsets, node), parent) + rank
        regret = take(regret, parent) + take(regrets, edge)
        alive = where_true(regret < torch.inf)
        parent = take(parent, alive)
        edge = take(edge, alive)
        regret = take(regret, alive)
        lattice = take(lattice, parent)
        node = take(next_node, edge)

        # Keep the k best of each lattice.
        if spellings is None:
            kept = top_per_segment(-regret, lattice, k)
        else:
            factor = take(factor, parent)
            written = take(written, parent) + factor * take(spellings.word, edge)
            factor = factor * take(spellings.step, edge)
            string = written + factor * take(spellings.rest, node)
            kept = _of_best_strings(lattice, regret, hash_columns(written, node), string, k)
            written = take(written, kept)
            factor = take(factor, kept)
        lattice = take(lattice, kept)
        node = take(node, kept)
        regret = take(regret, kept)
        steps.append(_Step(take(parent, kept), take(edge, kept)))

    # Follow the best entries back to their starts.
    entry = top_per_segment(-regret, lattice, k)
    row = take(lattice, entry)
    rank = rank_in_run(row)
    edges = lattice.new_full((len(has_path), k, len(steps)), idle)
    for number in reversed(range(len(steps))):
        step = steps[number]
        edges[row, rank, number] = take(step.edge, entry)
        entry = take(step.parent, entry)
    exists = has_path.new_zeros(len(has_path), k)
    exists[row, rank] = True
    return edges, exists


def read_paths(
    graph: SortedLattices, scores: Tensor, edges: Tensor, exists: Tensor
) -> tuple[Tensor, Tensor]:
    """Give the scores [P] and padded labels [P, longest] of paths with these edges [P, steps]."""
    paths = Ragged.from_mask(edges, edges < len(scores))  # without the idle edge
    totals = paths.with_values(take(scores, paths.values)).padded().sum(1)
    labels = paths.with_values(take(graph.label, paths.values))
    labels = labels.filter(labels.values != EPSILON)
    padded_labels = labels.padded(PADDING)[:, : labels.longest]  # `padded` has at least one column
    return totals.masked_fill(~exists, -torch.inf), padded_labels
