"""Each node's best items so far, and the best ways to combine them along edges.

A node of the search graph stands for a part of a translation, and an edge builds it from up to two
*tail* nodes. An *item* is one way to translate a node, with its score. A *hypothesis* is an edge
with one item chosen for each tail. The hypotheses of a node that the rest of the search cannot tell
apart are *recombined* into one item, which has the score of the best. A node's best few items are
its *beam*.

If one tail's items score -1, -2 and -5, and the other's -1 and -4, their pairs form a grid:

          -1   -4
    -1    -2   -5
    -2    -3   -6
    -5    -6   -9

No cell beats one above it or to its left. So the best two are among the corner and its two
neighbours, and `pairs` with a budget of 2 lists only those three.

Scores are whole numbers. Each node has a large number, its *base*, and bases lie BASE_STEP apart. A
*cost* is base - score, so sorting by cost orders by node and then best first. Shapes: E edges and C
hypotheses. `take(a, i)` is `a[i]`, and `expand([2, 1])` gives [0, 0, 1] and [0, 1, 0].
"""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import expand, positions, take, where_true
from ebmt_torch.search.levels import BASE_STEP, NEVER


class GrowingRows:
    """A table that grows at its end, in amortised constant time."""

    def __init__(self, first: Tensor) -> None:
        self.all = first  # its rows from `size` on are spare
        self.size = len(first)

    def __getitem__(self, rows: Tensor) -> Tensor:
        return take(self.all, rows)

    def write(self, rows: Tensor, values: Tensor) -> None:
        """Grow by `len(rows)` rows, and write the values into these new rows.

        A row may be named twice, with equal values. Another then stays unused, which is cheaper
        than waiting for the device to count the distinct ones.
        """
        old_size = self.size
        self.size += len(rows)
        if self.size > len(self.all):
            larger = self.all.new_empty((4 * self.size, *self.all.shape[1:]))  # not yet touched
            larger[:old_size] = self.all[:old_size]
            self.all = larger
        self.all[old_size : self.size] = 0
        self.all.index_copy_(0, rows, values)


class Beams:
    """The items of every node, best first. An item is a class of recombined hypotheses.

    Item 0 is the empty one, and fills a missing tail. Item 1 stands for a node with none.
    """

    def __init__(self, nodes: int, width: int, like: Tensor) -> None:
        """`width` is how many of a node's items are used. `like` gives the type and the device."""
        self.width = width
        self.scores = GrowingRows(like.new_tensor([0, NEVER]))  # by item
        # [nodes + 1] each. The last node stands for a missing tail, and has the empty item.
        self.first = (positions(nodes + 1, like) < nodes).long()  # its best item; the rest follow
        self.count = 1 - self.first  # how many items it has

    def total(self, items: Tensor) -> Tensor:
        """Sum the scores of pairs of items [C, 2]."""
        return self.scores[items.view(-1)].view(-1, 2).sum(1)

    def recombine(
        self, node: Tensor, base: Tensor, scores: Tensor, identity: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Make one item of all the hypotheses with the same `identity`. The arguments are [C].

        The first result orders the hypotheses by node and then best first. In that order, the
        others give each one's item, and the winner: the best hypothesis of that item.
        """
        order = (base - scores).argsort(stable=True)
        identity = take(identity, order)
        node = take(node, order)
        # In this order, the best hypothesis of an identity is the first that has it.
        sorted_identity, place = identity.sort(stable=True)
        best_place = take(place, torch.searchsorted(sorted_identity, identity))
        is_best = (best_place == positions(len(best_place), best_place)).long()
        # Each of those best opens a new item, numbered after the items that there are already.
        item = take(is_best.cumsum(0), best_place).add_(self.scores.size - 1)
        winner = take(order, best_place)
        self.first.scatter_reduce_(0, node, item, "amin", include_self=False)
        self.count.index_add_(0, node, is_best)
        self.scores.write(item, take(scores, winner))
        return order, item, winner

    def nodes(self) -> Tensor:
        """Give the node of each item. The first two items and the unused rows get node 0."""
        node, rank = expand(self.count[:-1])  # a loop over each node's items
        item = take(self.first, node) + rank
        return node.new_zeros(self.scores.size).index_copy_(0, item, node)

    def pairs(self, tails: Tensor, budget: Tensor) -> tuple[Tensor, Tensor]:
        """Pair up the items of each edge's tails [E, 2]. Give the edges [C] and the items [C, 2].

        Beams are sorted, so the pair of ranks (i, j) is beaten by (i+1)(j+1) - 1 others, and
        cannot be among an edge's best `budget` [E] unless (i+1)(j+1) <= budget.
        """
        nodes = tails.view(-1)
        beam_sizes = take(self.count, nodes).clamp_(max=self.width).view(-1, 2)
        left_size, right_size = beam_sizes.unbind(1)
        # Two nested loops: over the ranks i of each edge, and over the ranks j that each i allows.
        edge, i = expand(torch.minimum(left_size, budget))
        j_count = torch.minimum(take(right_size, edge), take(budget, edge) // (i + 1))
        row, j = expand(j_count)
        edge = take(edge, row)
        best_items = take(self.first, nodes).view(-1, 2)  # [E, 2]
        ranks = torch.stack([take(i, row), j], 1)  # [C, 2]
        return edge, take(best_items, edge) + ranks

    def cube(
        self, limit: int, tails: Tensor, costs: Tensor, start: Tensor, budget: Tensor, slack: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Find each node's `limit` best hypotheses, without listing them all.

        The edges come by node, with their `tails` [E, 2] and `costs` [E]. `start` [E] is the first
        edge of each one's node. A node's best edge gets the first of its `budget` [E], the second
        best the next, and so on. With budgets of `limit - rank`, the result is exact. A hypothesis
        that is over `slack` [E] behind its node's best is left out.

        Gives the edge [C], the tails' items [C, 2] and the cost [C] of each hypothesis.
        """
        # An edge's corner is its best hypothesis, which takes the best item of each tail.
        corner_costs = costs - self.total(take(self.first, tails.view(-1)))
        corner_costs, edge_order = corner_costs.sort(stable=True)
        ceiling = take(corner_costs, start).add_(slack)  # the most that a hypothesis may cost
        budget = budget * (corner_costs <= ceiling)
        place, items = self.pairs(take(tails, edge_order), budget)  # places in `edge_order`
        edge = take(edge_order, place)

        costs, order = take(costs, edge).sub_(self.total(items)).sort(stable=True)
        # A cost that is rounded down to a multiple of BASE_STEP comes just before its node's costs.
        end = torch.searchsorted(costs, costs & -BASE_STEP).add_(limit)
        is_within_limit = positions(len(end), end) < end
        # Sorting keeps each node's stretch where it was, so `place` still finds its ceiling.
        is_within_slack = costs <= take(ceiling, place)
        kept = where_true(is_within_limit & is_within_slack)
        chosen = take(order, kept)
        return take(edge, chosen), take(items, chosen), take(costs, kept)
