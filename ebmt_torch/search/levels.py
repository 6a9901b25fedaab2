"""What the passes of the search share: whole-number scores, and edges taken a level at a time.

An edge builds its *head* node from *tail* nodes on lower levels. So all the edges of one level, in
all the sentences of a batch, can be handled by the same few tensor operators.

Whole numbers add up alike in any order, so no choice depends on the batch or on the device. They
also let one sort order entries by node and then best first. Each node has a *base*, far from that
of any other node, and an entry's sort key is that base less its score. With the bases 100 and 200,
the scores 3 and 7 of one node and 9 of the next get the keys 97, 93 and 191.

A *derivation* is a tree of edges under a sentence's root node, and scores the sum of their scores.
Shapes: N nodes and E edges. `take(a, i)` is `a[i]`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ebmt_torch.ops.hashing import pack, scramble, unpack
from ebmt_torch.ops.ragged import positions, take, take_columns
from ebmt_torch.ops.segments import rank_in_run, run_starts
from ebmt_torch.search.forest import Hypergraph

UNIT = 1 << 13  # the whole number that stands for a score of 1
NEVER = -(1 << 38)  # the score of what has no derivation
BASE_STEP = 1 << 40  # between the bases of two nodes; it is larger than any difference of scores
_LARGEST = 1 << 29  # for one edge, so that no sum comes near NEVER


def quantized(scores: Tensor) -> Tensor:
    """Round scores to whole numbers, in steps of 1 / UNIT.

    >>> import torch
    >>> quantized(torch.tensor([1.0, -0.5])).tolist()
    [8192, -4096]
    """
    return (scores * UNIT).clamp_(-_LARGEST, _LARGEST).round_().long()


class MaxMarginals(NamedTuple):
    """The score of the best derivation through each edge and node, less its sentence's best.

    So those on a best derivation have 0. The last of the N + 1 nodes stands for a missing tail.
    """

    of_edge: Tensor  # [E]
    of_node: Tensor  # [N + 1]
    inside: Tensor  # [N + 1]: the score of the best way to build each node


@dataclass(frozen=True)
class Levels:
    """E edges of a graph, sorted by the level of their heads."""

    graph: Hypergraph
    edge: Tensor  # [E]: its number in the graph
    sizes: list[int]  # how many edges each level has, without the empty levels

    @staticmethod
    def of_all(graph: Hypergraph) -> "Levels":
        """Sort all the edges by level."""
        level, order = take(graph.level.short(), graph.head).sort(stable=True)  # int16 sorts fast
        _, sizes = level.unique_consecutive(return_counts=True)
        return Levels(graph, order, sizes.tolist())

    @staticmethod
    def by_head(graph: Hypergraph, edges: Tensor) -> "Levels":
        """Sort these edges by level, and within a level by head."""
        head = take(graph.head, edges)
        keys, order = pack(take(graph.level, head), head).sort(stable=True)
        _, sizes = unpack(keys)[0].unique_consecutive(return_counts=True)
        return Levels(graph, take(edges, order), sizes.tolist())

    @cached_property
    def head(self) -> Tensor:
        return take(self.graph.head, self.edge)

    @cached_property
    def tails(self) -> Tensor:
        """[2, E]. A missing tail is the node after the last."""
        return take_columns(self.graph.tail_slots, self.edge)

    @property
    def head_hashes(self) -> Tensor:
        """[E]: a hash of each head. The number is negated first, to differ from any word's id."""
        return scramble(~self.head)

    @cached_property
    def places(self) -> tuple[Tensor, Tensor]:
        """Give two places [E] within its level for each edge, once `by_head` has sorted them.

        The first is the edge's own, and the second is that of its head's first edge. So a level
        with the heads [4, 4, 7] gives [0, 1, 2] and [0, 0, 2].
        """
        sizes = self.edge.new_tensor(self.sizes)
        count = len(self.edge)
        level_start = (sizes.cumsum(0) - sizes).repeat_interleave(sizes, output_size=count)
        place = positions(count, sizes) - level_start
        return place, place - rank_in_run(self.head)

    @property
    def bases(self) -> Tensor:
        """[E], after `by_head`: the base of each edge's head. They start afresh at each level."""
        place, _ = self.places
        head_number = run_starts(self.head).cumsum(0)  # it grows by 1 with each new head
        level_start = positions(len(head_number), head_number) - place
        number_in_level = head_number - take(head_number, level_start)
        # With -NEVER added, a base less any score still lies between two multiples of BASE_STEP.
        return number_in_level * BASE_STEP - NEVER

    def split(self, *columns: Tensor) -> list[tuple[Tensor, ...]]:
        """Cut columns [E, ...] into levels. For each level, give a view of its part of each."""
        parts_by_column = [column.split(self.sizes) for column in columns]
        return list(zip(*parts_by_column, strict=True))

    def max_marginals(self, scores: Tensor) -> MaxMarginals:
        """Run the inside-outside algorithm with max in place of sum, on quantized `scores`."""
        inside = scores.new_full((len(self.graph.level) + 1,), NEVER)
        of_node = inside.index_fill(0, self.graph.roots, 0)
        inside[-1:].zero_()  # a missing tail costs nothing
        of_edge = take(scores, self.edge)
        first_tails, second_tails = self.tails
        # These are views, so the two loops below change `of_edge` in place.
        levels = self.split(self.head, first_tails, second_tails, of_edge)

        # Upwards: an edge adds the best of its tails, and a node takes the best of its edges.
        for head, first, second, score in levels:
            score.add_(take(inside, first))
            score.add_(take(inside, second))
            inside.scatter_reduce_(0, head, score, "amax")

        # Now each edge has how far it is behind the best edge of its head.
        of_edge.sub_(take(inside, self.head))
        has_no_derivation = inside < NEVER // 2
        of_edge.masked_fill_(take(has_no_derivation, self.head), NEVER)

        # Downwards: an edge adds how far its head is behind, and hands that on to its tails.
        for head, first, second, marginal in reversed(levels):
            marginal.add_(take(of_node, head))
            of_node.scatter_reduce_(0, first, marginal, "amax")
            of_node.scatter_reduce_(0, second, marginal, "amax")
        return MaxMarginals(of_edge, of_node, inside)
