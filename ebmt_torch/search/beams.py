"""Each node's best items so far, and the best ways to combine them along edges."""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import expand, take, take_columns, where_true
from ebmt_torch.ops.segments import rank_by_segment, run_starts, segment_max

ROUNDING = 1e-3  # the same float32 scores, added in another order, can differ by this much


class Rows:
    """A table that grows at its end, in amortised constant time."""

    def __init__(self, first: Tensor) -> None:
        self._storage, self._size = first, len(first)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, rows: Tensor) -> Tensor:
        return take(self._storage, rows)

    @property
    def all(self) -> Tensor:
        return self._storage[: self._size]

    def append(self, rows: Tensor) -> None:
        size = self._size + len(rows)
        if size > len(self._storage):
            larger = self._storage.new_empty((2 * size, *rows.shape[1:]))
            larger[: self._size] = self.all
            self._storage = larger
        self._storage[self._size : size] = rows
        self._size = size


class Beams:
    """Items are numbered as they are added. Item 0 is the empty one, and fills a missing tail."""

    def __init__(self, nodes: int, like: Tensor) -> None:
        self.first = like.new_zeros(nodes + 1, dtype=torch.long)
        self.count = torch.zeros_like(self.first)
        self.count[-1] = 1
        self.scores = Rows(like.new_zeros(1))

    def add(self, node: Tensor, scores: Tensor) -> None:
        """The items must come by node, and then best first."""
        opens = where_true(run_starts(node))
        self.first.index_copy_(0, take(node, opens), opens + len(self.scores))
        self.count.index_add_(0, node, torch.ones_like(node))
        self.scores.append(scores)

    def best(self, nodes: Tensor) -> Tensor:
        found = self.scores[take(self.first, nodes)]
        return found.masked_fill(take(self.count, nodes) == 0, -torch.inf)

    def combine(
        self, tails: Tensor, scores: Tensor, budget: Tensor, floor: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Pair up the items of each edge's tails. Returns edges [C], items [2, C] and scores [C].

        Beams are sorted, so the pair of ranks (i, j) is beaten by (i+1)(j+1) - 1 others, and
        cannot be among an edge's best `budget` unless (i+1)(j+1) <= budget. Pairs that score
        under the edge's `floor` are dropped.
        """
        edge, rank = expand(torch.minimum(take(self.count, tails[0]), budget))
        first = take(take(self.first, tails[0]), edge) + rank
        partial = take(scores, edge) + self.scores[first]
        viable = partial + take(self.best(tails[1]), edge) >= take(floor, edge)
        room = torch.minimum(
            take(take(self.count, tails[1]), edge), take(budget, edge) // (rank + 1)
        )
        row, rank = expand(room * viable)
        edge = take(edge, row)
        second = take(take(self.first, tails[1]), edge) + rank
        total = take(partial, row) + self.scores[second]
        kept = where_true(total >= take(floor, edge))
        items = torch.stack([take(first, take(row, kept)), take(second, kept)])
        return take(edge, kept), items, take(total, kept)

    def cube(
        self, head: Tensor, tails: Tensor, scores: Tensor, limit: int, slack: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Exactly the `limit` best combinations of each head, without enumerating them all.

        Those more than the node's `slack` [N] below its best are left out.
        """
        corner = scores + self.best(tails[0]) + self.best(tails[1])
        floor = segment_max(corner, head, len(slack)) - slack - ROUNDING
        viable = where_true((corner >= take(floor, head)) & (corner > -torch.inf))
        order, rank = rank_by_segment(take(corner, viable), take(head, viable))
        order, rank = take(viable, order[rank < limit]), rank[rank < limit]
        head = take(head, order)
        # A head with `limit` edges has `limit` combinations as good as the last edge's corner.
        last = where_true(rank == limit - 1)
        floor[head[last]] = corner[order[last]] - ROUNDING
        edge, items, total = self.combine(
            take_columns(tails, order), take(scores, order), limit // (rank + 1), take(floor, head)
        )
        best, rank = rank_by_segment(total, take(head, edge))
        best = best[rank < limit]
        return take(order, take(edge, best)), take_columns(items, best), take(total, best)
