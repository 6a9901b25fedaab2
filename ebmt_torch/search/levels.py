"""What the passes of the search share: whole-number scores, and edges taken a level at a time.

Whole numbers add up alike in any order, so no choice depends on the batch or on the device. They
also let one sort order entries by node and by score: the key is the node's `base` less the score.
"""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ebmt_torch.ops.hashing import pack, scramble, unpack
from ebmt_torch.ops.ragged import positions, take, take_columns
from ebmt_torch.ops.segments import rank_in_run, run_starts
from ebmt_torch.search.forest import Hypergraph

UNIT = 1 << 13  # of a score
NEVER = -(1 << 38)  # the score of what has no derivation
BASE_STEP = 1 << 40  # between the bases of two nodes; it is larger than any difference of scores
_LARGEST = 1 << 29  # for one edge, so that no sum comes near NEVER


def quantized(scores: Tensor) -> Tensor:
    """Scores as integers, in steps of 1 / UNIT."""
    return (scores * UNIT).clamp_(-_LARGEST, _LARGEST).round_().long()


@dataclass(frozen=True)
class Levels:
    """Some edges of a graph, by the level of their heads."""

    graph: Hypergraph
    edge: Tensor  # [E]: its number in the graph
    sizes: list[int]  # of each level that has edges

    @staticmethod
    def of_all(graph: Hypergraph) -> "Levels":
        levels, order = take(graph.level.short(), graph.head).sort(stable=True)
        return Levels(graph, order, levels.unique_consecutive(return_counts=True)[1].tolist())

    @staticmethod
    def by_head(graph: Hypergraph, edges: Tensor) -> "Levels":
        """Within a level, the edges of each node stand together."""
        head = take(graph.head, edges)
        keys, order = pack(take(graph.level, head), head).sort(stable=True)
        sizes = unpack(keys)[0].unique_consecutive(return_counts=True)[1]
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
        """A hash of each edge's head. That of the plain number would be a word's hash too."""
        return scramble(~self.head)

    @cached_property
    def places(self) -> tuple[Tensor, Tensor]:
        """After `by_head`: each edge's place in its level, and that of its node's first edge."""
        sizes = self.edge.new_tensor(self.sizes)
        own = positions(len(self.edge), sizes)
        level_start = (sizes.cumsum(0) - sizes).repeat_interleave(sizes, output_size=len(own))
        place = own - level_start
        return place, place - rank_in_run(self.head)

    @property
    def bases(self) -> Tensor:
        """After `by_head`: those of the edges' heads. They start afresh at each level."""
        nodes = run_starts(self.head).cumsum(0)
        return (
            nodes - take(nodes, positions(len(nodes), nodes) - self.places[0])
        ) * BASE_STEP - NEVER

    def each(self, *columns: Tensor) -> list[tuple[Tensor, ...]]:
        """Columns in this order of edges, cut into levels."""
        return list(zip(*(column.split(self.sizes) for column in columns), strict=True))

    def max_marginals(self, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inside-outside algorithm in the max semiring, on quantized `scores`.

        Returns the max-marginal of each edge [E] and each node [N + 1], less the best score of its
        sentence, so at most 0. Last comes each node's inside score [N + 1].
        """
        inside = scores.new_full((len(self.graph.level) + 1,), NEVER)
        of_node = inside.index_fill(0, self.graph.roots, 0)
        inside[-1:].zero_()
        of_edge = take(scores, self.edge)
        levels = self.each(self.head, *self.tails, of_edge)
        for head, first, second, score in levels:
            score.add_(take(inside, first)).add_(take(inside, second))
            inside.scatter_reduce_(0, head, score, "amax")
        of_edge.sub_(take(inside, self.head)).masked_fill_(
            take(inside < NEVER // 2, self.head), NEVER
        )
        for head, first, second, marginal in levels[::-1]:
            marginal.add_(take(of_node, head))
            of_node.scatter_reduce_(0, first, marginal, "amax").scatter_reduce_(
                0, second, marginal, "amax"
            )
        return of_edge, of_node, inside
