"""Adding language models to a forest by cube pruning, one level of the whole batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import require_at_least
from ebmt_torch.ops.hashing import hash_rows, scramble, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import group
from ebmt_torch.search.beams import Beams, GrowingRows
from ebmt_torch.search.forest import NO_TAIL, Forest, Hypergraph
from ebmt_torch.search.levels import NEVER, UNIT, Levels, quantized
from ebmt_torch.search.scorer import StateScorer
from ebmt_torch.search.unary import free_unary_edges


@dataclass
class SearchConfig:
    """The keys under `model.search`."""

    pop_limit: int = 30
    beam: int = 15
    # How far behind the best a derivation may be before the LM scores its boundaries, in LM nats.
    threshold: float = 10.0
    exact_kbest: bool = False

    def __post_init__(self) -> None:
        require_at_least(1, pop_limit=self.pop_limit, beam=self.beam)
        require_at_least(0, threshold=self.threshold)


@dataclass(frozen=True)
class Intersection:
    """A graph whose nodes also fix the LM states, so that LM scores belong to single edges."""

    graph: Hypergraph
    label: Tensor  # [E]
    lm_scores: Tensor  # [E, LMs]
    scores: Tensor  # [E]: weighted, LMs included, and `quantized`


class _LmStates:
    """One LM's states: of the labels' segments, and of the items made so far."""

    def __init__(self, scorer: StateScorer, segments: Ragged, member: Tensor, number: int) -> None:
        """`member` [R, 3] has the rows of `segments` that each label writes."""
        self.scorer = scorer
        self.member = member
        scores, self.segments = scorer.score(segments.with_values(unpack(segments.values)[1]))
        self.label_scores = take(scores, member.view(-1)).view(-1, 3).sum(1)
        self.items = GrowingRows(self.segments.new_zeros(2, self.segments.shape[1]))
        self._mixer = scramble(positions(self.segments.shape[1], member) + 64 * number) | 1

    def keys(self, states: Tensor) -> Tensor:
        """A hash [C] of each state [C, S]."""
        return (states * self._mixer).sum(1)

    def assemble(self, label: Tensor, items: Tensor, written: list[bool]) -> tuple[Tensor, Tensor]:
        """Join segment, item, segment, item and segment. Returns the score gained, and the state.

        `written` says whether any label has words in each segment. Most have none, as glue.
        """
        join = self.scorer.join
        width = self.segments.shape[1]
        state = self.items[items.view(-1)]
        gains = []
        if any(written):
            segments = take(self.segments, take(self.member, label).view(-1)).view(-1, 3, width)
        if written[0] or written[1]:
            gain, state = join(segments[:, :2].reshape(-1, width), state)
            gains.append(gain.view(-1, 2).sum(1))
        change, state = join(*state.view(-1, 2, width).unbind(1))
        if written[2]:
            gain, state = join(state, segments[:, 2])
            gains.append(gain)
        return sum(gains, change), state


def _prune(forest: Forest, scores: Tensor, margin: Tensor) -> tuple[Levels, Tensor, Tensor]:
    """Keep the edges whose max-marginal is within `margin` of the best derivation.

    Also returns, by node [N]: what it has left of the margin, and the head of its unary edge, or
    -1. That head is moved down to the node's own level.
    """
    graph = forest.graph
    every = Levels.of_all(graph)
    of_edge, of_node, _ = every.max_marginals(scores)
    kept = take(every.edge, where_true(of_edge >= -margin))
    unary = free_unary_edges(forest, kept)
    above = take(graph.head, unary)
    below = take(graph.tails[0], unary)
    graph = replace(graph, level=graph.level.index_copy(0, above, take(graph.level, below)))
    unary_head = torch.full_like(graph.level, -1).index_copy_(0, below, above)
    return Levels.by_head(graph, kept), of_node + margin, unary_head


class _Level(NamedTuple):
    """The E edges of one level. Columns that are gathered together share a table, for speed."""

    edges: Tensor  # [E, 3]: its number, its label, and an edge into its head's unary head, or -1
    heads: Tensor  # [E, 4]: its head; that node's base; whether it is no root; and its hash
    base: Tensor  # [E]
    cube: tuple[Tensor, ...]  # what `Beams.cube` takes after the pop limit
    written: list[bool]  # whether any label has words in each of the three segments
    has_unary: bool


def _split_levels(
    levels: Levels,
    labels: Tensor,
    segments: Ragged,
    scores: Tensor,
    slack: Tensor,
    unary_head: Tensor,
    pop_limit: int,
) -> Iterator[_Level]:
    """Work out for all edges at once what the loop over levels would otherwise ask each time."""
    (place, start) = levels.places
    head = levels.head
    graph = levels.graph
    base = levels.bases
    # A node's later edges seldom give more than their corners, so they get smaller budgets.
    budget = pop_limit // (place - start + 1)
    first_edge = head.new_full((len(unary_head) + 1,), -1).index_copy_(0, head + 1, start)
    unary = take(first_edge, take(unary_head, head) + 1)
    is_inner = torch.ones_like(graph.level).index_fill_(0, graph.roots, 0)
    edges = torch.stack([positions(len(head), head), labels, unary], 1)
    heads = torch.stack([head, base, take(is_inner, head), levels.head_hashes], 1)
    cube = levels.tails.T.contiguous(), base - scores, start, budget, take(slack, head)
    counts = torch.column_stack([take(segments.lengths.view(-1, 3), labels), unary + 1])
    ends = levels.edge.new_tensor([0, *accumulate(levels.sizes)])
    flags = (take(pad(counts.cumsum(0), (0, 0, 1, 0)), ends).diff(dim=0) > 0).tolist()
    for own, (*written, has_unary) in zip(
        levels.each(edges, heads, base, *cube), flags, strict=True
    ):
        yield _Level(own[0], own[1], own[2], own[3:], written, has_unary)


def _fill_level(
    level: _Level, beams: Beams, models: Sequence[_LmStates], lm_weights: Tensor, pop_limit: int
) -> tuple[Tensor, ...]:
    """Pop the best hypotheses of each node, score them with the LMs, and recombine them.

    Returns, for each of the C hypotheses: its item, its edge, the items of its tails [C, 2], and
    what the LMs gained [C, LMs].
    """
    edge, items, costs = beams.cube(pop_limit, *level.cube)
    number, label, unary = take(level.edges, edge).unbind(1)
    changes, states = zip(*(m.assemble(label, items, level.written) for m in models), strict=True)
    change = torch.stack(changes, 1)
    totals = take(level.base, edge).sub_(costs).add_(quantized((change * lm_weights).sum(1)))
    keys = reduce(torch.add, (m.keys(x) for m, x in zip(models, states, strict=True)))
    rows = positions(len(edge), edge)
    if level.has_unary:
        # The tail of a unary edge has no items yet. So its hypotheses are copied to the head.
        copied = where_true(unary >= 0)
        rows = torch.cat([rows, copied])
        edge = torch.cat([edge, take(unary, copied)])
        totals = take(totals, rows)
        keys = take(keys, rows)
    node, base, is_inner, node_hash = take(level.heads, edge).unbind(1)
    # A root ignores the LM states, and so has just one item.
    order, item, winner = beams.recombine(node, base, totals, node_hash.addcmul(keys, is_inner))
    winner = take(rows, winner)
    rows = take(rows, order)
    for model, state in zip(models, states, strict=True):
        model.items.write(item, take(state, winner))
    return item, *(take(x, rows) for x in (number, items, change))


def intersect(
    forest: Forest,
    label_scores: Tensor,
    scorers: Sequence[StateScorer],
    lm_weights: Tensor,
    config: SearchConfig,
) -> Intersection:
    """Intersect a forest with language models by cube pruning (Chiang, 2007, §5.3.4).

    Each node scores its `pop_limit` most promising hypotheses, and keeps its `beam` best items. An
    item is a node with an LM state. `label_scores` [R] are weighted, and `lm_weights` is [LMs].
    """
    segments = forest.labels.segments
    distinct, member = group(hash_rows(segments))
    models = [
        _LmStates(x, segments[distinct], member.view(-1, 3), n) for n, x in enumerate(scorers)
    ]
    own_lm = torch.stack([model.label_scores for model in models], 1)
    scores = take(quantized(label_scores + (own_lm * lm_weights).sum(1)), forest.label)
    margin = config.threshold * UNIT * lm_weights.abs().sum().clamp(min=1e-6)
    levels, slack, unary_head = _prune(forest, scores, margin.clamp(max=-NEVER // 4).long())

    graph = levels.graph
    labels = take(forest.label, levels.edge)
    scores = take(scores, levels.edge)
    beams = Beams(len(graph.level), config.beam, labels)
    limit = config.pop_limit
    steps = _split_levels(levels, labels, segments, scores, slack, unary_head, limit)
    hypotheses = [_fill_level(level, beams, models, lm_weights, limit) for level in steps]

    # Each item becomes a node of the new graph, and each hypothesis an edge.
    item, number, items, change = map(torch.cat, zip(*hypotheses, strict=True))
    origin = beams.nodes()
    tails = items.T
    label = take(labels, number)
    found = Hypergraph(
        take(graph.level, origin),
        take(graph.sentence, origin),
        take(beams.first, graph.roots),
        item,
        tails.masked_fill(tails == 0, NO_TAIL).contiguous(),
    )
    scores = take(scores, number) + quantized((change * lm_weights).sum(1))
    return Intersection(found, label, take(own_lm, label) + change, scores)
