"""Each node's best items so far, and the best ways to combine them along edges."""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import expand, positions, take, where_true
from ebmt_torch.search.levels import BASE_STEP, NEVER


class GrowingRows:
    """A table that grows at its end, in amortised constant time."""

    def __init__(self, first: Tensor) -> None:
        # rows past `size` are spare
        self.all = first
        self.size = len(first)

    def __getitem__(self, rows: Tensor) -> Tensor:
        return take(self.all, rows)

    def write(self, rows: Tensor, values: Tensor) -> None:
        """Grow by as many rows, of which these are some. Those that repeat must agree."""
        self.size += len(rows)
        if self.size > len(self.all):
            spare = self.all.new_zeros((3 * self.size, *self.all.shape[1:]))
            self.all = torch.cat([self.all, spare])
        self.all.index_copy_(0, rows, values)


class Beams:
    """The items of every node, best first. An item is a class of recombined hypotheses.

    Item 0 is the empty one, and fills a missing tail. Item 1 stands for a node with none.
    """

    def __init__(self, nodes: int, width: int, like: Tensor) -> None:
        self.width = width
        self.scores = GrowingRows(like.new_tensor([0, NEVER]))
        self.first = (positions(nodes + 1, like) < nodes).long()
        self.count = 1 - self.first

    def total(self, items: Tensor) -> Tensor:
        """The summed scores of pairs of items [C, 2]."""
        return self.scores[items.view(-1)].view(-1, 2).sum(1)

    def recombine(
        self, node: Tensor, base: Tensor, scores: Tensor, identity: Tensor
    ) -> tuple[Tensor, ...]:
        """Recombine the C hypotheses that have one `identity` into an item with the best score.

        Returns an order of the hypotheses and, in that order, the item of each and its winner.
        """
        order = (base - scores).argsort(stable=True)
        identity = take(identity, order)
        node = take(node, order)
        ordered, place = identity.sort(stable=True)
        leader = take(place, torch.searchsorted(ordered, identity))
        leads = (leader == positions(len(leader), leader)).long()
        item = take(leads.cumsum(0), leader).add_(self.scores.size - 1)
        winner = take(order, leader)
        self.first.scatter_reduce_(0, node, item, "amin", include_self=False)
        self.count.index_add_(0, node, leads)
        self.scores.write(item, take(scores, winner))
        return order, item, winner

    def nodes(self) -> Tensor:
        """The node of each item. The first two and the spare rows get node 0."""
        node, rank = expand(self.count[:-1])
        return node.new_zeros(self.scores.size).index_copy_(0, take(self.first, node) + rank, node)

    def pairs(self, tails: Tensor, budget: Tensor) -> tuple[Tensor, Tensor]:
        """Pair up the items of each edge's tails [E, 2]. Returns edges [C] and items [C, 2].

        Beams are sorted, so the pair of ranks (i, j) is beaten by (i+1)(j+1) - 1 others, and
        cannot be among an edge's best `budget` unless (i+1)(j+1) <= budget.
        """
        nodes = tails.view(-1)
        left, right = take(self.count, nodes).clamp_(max=self.width).view(-1, 2).unbind(1)
        edge, i = expand(torch.minimum(left, budget))
        row, j = expand(torch.minimum(take(right, edge), take(budget, edge) // (i + 1)))
        edge = take(edge, row)
        return edge, take(take(self.first, nodes).view(-1, 2), edge) + torch.stack(
            [take(i, row), j], 1
        )

    def cube(
        self, limit: int, tails: Tensor, costs: Tensor, start: Tensor, budget: Tensor, slack: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The `limit` best combinations of each node, without enumerating them all.

        Edges come by node, and `start` is the first of each one's node. A cost is `base - score`.
        A node's edges take its budgets best first; with `limit - rank`, the result is exact.
        What is over `slack` behind the best is left out. Returns edges, items and costs.
        """
        corners = costs - self.total(take(self.first, tails.view(-1)))
        corners, order = corners.sort(stable=True)
        ceiling = take(corners, start).add_(slack)
        place, items = self.pairs(take(tails, order), budget * (corners <= ceiling))
        edge = take(order, place)
        found, order = take(costs, edge).sub_(self.total(items)).sort(stable=True)
        # Sorting keeps each node's stretch in place, and with it `place` for its ceiling.
        end = torch.searchsorted(found, found & -BASE_STEP).add_(limit)
        kept = where_true((positions(len(end), end) < end) & (found <= take(ceiling, place)))
        chosen = take(order, kept)
        return take(edge, chosen), take(items, chosen), take(found, kept)
