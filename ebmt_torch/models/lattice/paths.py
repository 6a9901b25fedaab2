"""The best paths of sorted lattices.

Each state's best way to an end is known from one backward pass. An edge's *regret* is what a path
loses by taking it in place of that way, so the best paths are those with the least regret.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.models.lattice.arcs import PADDING
from ebmt_torch.models.lattice.graph import SortedLattices
from ebmt_torch.ops.hashing import HASH_BASE, hash_columns, scramble
from ebmt_torch.ops.ragged import Ragged, expand, take, where_true
from ebmt_torch.ops.segments import best_per_key, rank_in_run, top_per_segment

# In the tables below, one more edge follows the real ones. It leads from the end to the end, and
# has no regret, label or score. A path that has ended takes it until all others have too.


def _regrets(graph: SortedLattices, scores: Tensor) -> tuple[Tensor, Tensor]:
    """[E]: each edge's regret, which is NaN or inf if it leads to no end. And [B]: has a path."""
    best = graph.dag.best(scores)
    derived = take(best, graph.next_node).add_(scores.detach())
    return take(best, graph.dag.head).sub_(derived), take(best, graph.starts) > -torch.inf


def _best_edges(graph: SortedLattices, regrets: Tensor) -> Tensor:
    """[N + 1]: each node's first edge with no regret."""
    edge = where_true(regrets == 0)
    choice = edge.new_full((graph.end + 1,), len(regrets))
    return choice.scatter_reduce_(0, take(graph.dag.head, edge), edge, "amin")


def best_path(graph: SortedLattices, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The edges [B, steps] of each lattice's best path, and whether it has one [B]."""
    regrets, has_path = _regrets(graph, scores)
    choice = _best_edges(graph, regrets)
    next_node = pad(graph.next_node, (0, 1), value=graph.end)
    edges = [take(choice, graph.starts)]
    for _ in graph.dag.node_counts[1:]:
        edges.append(take(choice, take(next_node, edges[-1])))
    return torch.stack(edges, 1), has_path


class _Spellings:
    """Hashes of what paths write. That of the labels w0, w1... is the sum of hash(wi) * BASE**i."""

    def __init__(self, graph: SortedLattices, regrets: Tensor) -> None:
        is_word = pad(graph.label != EPSILON, (0, 1))
        self.word = pad(scramble(graph.label), (0, 1)) * is_word  # by edge
        self.step = torch.where(is_word, HASH_BASE, 1)  # by edge: the factor on all later words
        choice = _best_edges(graph, regrets)
        is_chosen = torch.zeros_like(is_word).index_fill_(0, choice, True)
        # By node: the hash of its best way to the end.
        self.rest = graph.dag.flow_up(self.step * is_chosen, take(self.word, choice))


def _of_best_strings(
    lattice: Tensor, regret: Tensor, state: Tensor, string: Tensor, k: int
) -> Tensor:
    """The beginnings of paths whose best endings write one of their lattice's k best strings.

    Of those with the same `state`, which stands for a node and all that was written, one is kept.
    """
    kept = best_per_key(-regret, state)[0].sort().values
    lattice = take(lattice, kept)
    regret = take(regret, kept)
    winner, member = best_per_key(-regret, take(string, kept))
    winner = winner.sort().values  # so that a tie goes to the earlier arc
    winner = take(winner, top_per_segment(-take(regret, winner), take(lattice, winner), k))
    return take(kept, where_true(torch.isin(member, take(member, winner))))


def best_paths(
    graph: SortedLattices, scores: Tensor, k: int, distinct: bool
) -> tuple[Tensor, Tensor]:
    """The edges [B, k, steps] of each lattice's k best paths, and which of them exist [B, k].

    This is a beam search, one edge a step. It is exact, because the best path that goes on from a
    beginning has no more regret than that beginning, and no two beginnings share a path.
    """
    regrets, has_path = _regrets(graph, scores)
    spellings = _Spellings(graph, regrets) if distinct else None
    idle = len(regrets)
    regrets = pad(regrets, (0, 1))
    next_node = pad(graph.next_node, (0, 1), value=graph.end)
    edge_counts = pad(graph.offsets.diff(), (0, 1), value=1)

    # The beam: for each beginning, its lattice, its last node, its regret and what it has written.
    lattice = where_true(has_path)
    node = take(graph.starts, lattice)
    regret = regrets.new_zeros(len(lattice))
    written = scramble(~lattice)
    factor = torch.ones_like(lattice)
    steps = []
    while (node != graph.end).any():
        parent, rank = expand(take(edge_counts, node))
        edge = take(take(graph.offsets, node), parent) + rank
        regret = take(regret, parent) + take(regrets, edge)
        alive = where_true(regret < torch.inf)
        parent = take(parent, alive)
        edge = take(edge, alive)
        regret = take(regret, alive)
        lattice = take(lattice, parent)
        node = take(next_node, edge)
        if spellings is None:
            kept = top_per_segment(-regret, lattice, k)
        else:
            written = take(written, parent) + take(factor, parent) * take(spellings.word, edge)
            factor = take(factor, parent) * take(spellings.step, edge)
            string = written + factor * take(spellings.rest, node)
            kept = _of_best_strings(lattice, regret, hash_columns(written, node), string, k)
            written = take(written, kept)
            factor = take(factor, kept)
        lattice = take(lattice, kept)
        node = take(node, kept)
        regret = take(regret, kept)
        steps.append((take(parent, kept), take(edge, kept)))

    path = top_per_segment(-regret, lattice, k)
    place = take(lattice, path), rank_in_run(take(lattice, path))
    edges = lattice.new_full((len(has_path), k, len(steps)), idle)
    for step, (parent, edge) in reversed(list(enumerate(steps))):
        edges[:, :, step][place] = take(edge, path)
        path = take(parent, path)
    exists = has_path.new_zeros(len(has_path), k)
    exists[place] = True
    return edges, exists


def read_paths(
    graph: SortedLattices, scores: Tensor, edges: Tensor, exists: Tensor
) -> tuple[Tensor, Tensor]:
    """The scores [P] and the padded labels [P, longest] of paths with these edges [P, steps]."""
    path = Ragged.from_mask(edges, edges < len(scores))
    totals = path.with_values(take(scores, path.values)).padded().sum(1)
    labels = path.with_values(take(graph.label, path.values))
    labels = labels.filter(labels.values != EPSILON)
    return totals.masked_fill(~exists, -torch.inf), labels.padded(PADDING)[:, : labels.longest]
