"""The inside and outside algorithms on an acyclic graph, for lattices and forests alike.

An edge builds its *head* node from its *tail* nodes. A *derivation* of a node is one of its edges,
with a derivation of each tail. A node's inside score is the sum, over its edges, of the edge's
score times the inside scores of its tails. The code keeps scores as logarithms, but in plain
numbers:

    edge        score   its head's inside score
    A           0.5     0.5
    B           0.4     0.4
    S <- A B    0.5
    S           0.3     0.5 * 0.5 * 0.4 + 0.3 = 0.4

The best derivation of S scores 0.3. The edge S <- A B has the *share* 0.1 / 0.4 of its head. The
outside pass puts a *seed* of 1 on the root, and lets it flow down by these shares. What passes
through an edge is its *marginal*, here 0.25 for each of the first three.

All the nodes of a *level* are computed at once, from lower levels. Autograd would copy the table of
all nodes at every level. So the gradients are written out, and cost as little as the scores do.
`take(values, index)` is `values[index]`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import take
from ebmt_torch.ops.segments import segment_logsumexp, segment_max


@dataclass(frozen=True)
class Dag:
    """N nodes and E edges, both numbered by level. An edge's tails are below its head's level.

    Node N stands for a missing tail. Its inside score is 0, so it changes nothing.
    """

    head: Tensor  # [E]
    tails: Tensor  # [T, E], where T is the most tails that an edge has
    node_counts: list[int]  # of each level, lowest first
    edge_counts: list[int]  # likewise, by the level of their heads

    @property
    def size(self) -> int:
        return sum(self.node_counts)

    def levels(self) -> Iterator[tuple[slice, slice]]:
        """The nodes and the edges of each level, lowest first."""
        nodes = pairwise([0, *accumulate(self.node_counts)])
        edges = pairwise([0, *accumulate(self.edge_counts)])
        for node_range, edge_range in zip(nodes, edges, strict=True):
            yield slice(*node_range), slice(*edge_range)

    def sum_of_tails(self, by_node: Tensor, edges: slice = slice(None)) -> Tensor:
        """For each of these edges, the sum of `by_node` [N + 1] over its tails."""
        first, *others = self.tails[:, edges]
        total = take(by_node, first)
        for tail in others:
            total = total + take(by_node, tail)
        return total

    def best(self, scores: Tensor) -> Tensor:
        """[N + 1]: the score of each node's best derivation, or -inf. It has no gradient."""
        return _inside(self, scores.detach(), segment_max)

    def inside(self, scores: Tensor) -> Tensor:
        """[N + 1]: the logsumexp of the scores of each node's derivations, or -inf."""
        totals: Tensor = _Inside.apply(scores, self)  # type: ignore[no-untyped-call]
        return totals

    def marginals(self, scores: Tensor, roots: Tensor) -> Tensor:
        """[E]: the probability that a derivation of its root takes each edge."""
        totals = self.inside(scores)
        seeds = torch.zeros_like(totals).index_fill(0, roots, 1)
        return _passed_down(self, scores, totals, seeds)

    def flow_up(self, shares: Tensor, seeds: Tensor) -> Tensor:
        """[N + 1]: a node's seed, plus each of its edges' share of what that edge's tails have."""
        amounts = seeds.clone()
        for _, edges in self.levels():
            passed = self.sum_of_tails(amounts, edges) * shares[edges]
            amounts.scatter_add_(0, self.head[edges], passed)
        return amounts

    def flow_down(self, shares: Tensor, seeds: Tensor) -> Tensor:
        """[N + 1]: a node's seed, plus a share of what the head has, for each edge above it."""
        amounts = seeds.clone()
        for _, edges in reversed(list(self.levels())):
            passed = take(amounts, self.head[edges]) * shares[edges]
            for tail in self.tails[:, edges]:
                amounts.scatter_add_(0, tail, passed)
        return amounts


def _inside(dag: Dag, scores: Tensor, add_up: Callable[[Tensor, Tensor, int], Tensor]) -> Tensor:
    """[N + 1]: each node's score, level by level. `add_up` joins the edges of each head."""
    totals = scores.new_zeros(dag.size + 1)
    for nodes, edges in dag.levels():
        derived = dag.sum_of_tails(totals, edges).add_(scores[edges])
        head_in_level = dag.head[edges] - nodes.start
        totals[nodes] = add_up(derived, head_in_level, nodes.stop - nodes.start)
    return totals


def _passed_down(dag: Dag, scores: Tensor, totals: Tensor, seeds: Tensor) -> Tensor:
    """[E]: each node hands what it has to its edges, by their shares of its inside score."""
    derived = scores + dag.sum_of_tails(totals)
    # A node with no derivation has -inf, and -inf minus -inf would be NaN.
    shares = (derived - take(totals.masked_fill(totals.isneginf(), 0), dag.head)).exp()
    amounts = _flow(shares, seeds, dag, is_down=True)
    return take(amounts, dag.head) * shares


def _flow(shares: Tensor, seeds: Tensor, dag: Dag, is_down: bool) -> Tensor:
    """`Dag.flow_down` or `Dag.flow_up`, with a gradient."""
    amounts: Tensor = _Flow.apply(shares, seeds, dag, is_down)  # type: ignore[no-untyped-call]
    return amounts


class _Inside(torch.autograd.Function):
    """The gradient of an inside score in the edges' scores is their marginals (Eisner, 2016)."""

    @staticmethod
    def forward(scores: Tensor, dag: Dag) -> Tensor:
        return _inside(dag, scores, segment_logsumexp)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Dag], output: Tensor) -> None:
        scores, ctx.dag = inputs
        ctx.save_for_backward(scores, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        scores, totals = ctx.saved_tensors
        return _passed_down(ctx.dag, scores, totals, gradient), None


class _Flow(torch.autograd.Function):
    """The two flows are linear in their seeds, and each is the other's transpose."""

    @staticmethod
    def forward(shares: Tensor, seeds: Tensor, dag: Dag, is_down: bool) -> Tensor:
        return dag.flow_down(shares, seeds) if is_down else dag.flow_up(shares, seeds)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Dag, bool], output: Tensor) -> None:
        shares, _, ctx.dag, ctx.is_down = inputs
        ctx.save_for_backward(shares, output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        shares, amounts = ctx.saved_tensors
        opposite = _flow(shares, gradient, ctx.dag, not ctx.is_down)
        downward = amounts if ctx.is_down else opposite
        upward = opposite if ctx.is_down else amounts
        share_gradient = take(downward, ctx.dag.head) * ctx.dag.sum_of_tails(upward)
        return share_gradient, opposite, None, None
