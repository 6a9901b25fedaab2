"""Adding language models to a forest by cube pruning, one level of the whole batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import require_at_least
from ebmt_torch.ops.hashing import hash_rows, scramble
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import group
from ebmt_torch.search.beams import Beams, Rows
from ebmt_torch.search.forest import NO_TAIL, Forest, Graph
from ebmt_torch.search.levels import NEVER, UNIT, Levels, whole
from ebmt_torch.search.scorer import StateScorer
from ebmt_torch.search.shortcuts import shortcuts


@dataclass
class SearchConfig:
    pop_limit: int = 30
    beam: int = 15
    # How far behind the best a derivation may be before the LM scores its seams, in LM nats.
    threshold: float = 10.0
    exact_kbest: bool = False

    def __post_init__(self) -> None:
        require_at_least(1, pop_limit=self.pop_limit, beam=self.beam)
        require_at_least(0, threshold=self.threshold)


@dataclass(frozen=True)
class Intersection:
    """A graph whose nodes also fix the LM states, so that LM scores belong to single edges."""

    graph: Graph
    label: Tensor  # [E]
    lm_scores: Tensor  # [E, LMs]
    scores: Tensor  # [E]: weighted, LMs included, and `whole`


class _Pieces:
    """One LM's states: of the labels' segments, and of the items made so far."""

    def __init__(self, scorer: StateScorer, segments: Ragged, member: Tensor, number: int) -> None:
        """`member` [R, 3] has the rows of `segments` that each label writes."""
        self.scorer, self.member = scorer, member
        scores, self.segments = scorer.pieces(segments)
        self.label_scores = take(scores, member.view(-1)).view(-1, 3).sum(1)
        self.items = Rows(self.segments.new_zeros(2, self.segments.shape[1]))
        self._mixer = scramble(positions(self.segments.shape[1], member) + 64 * number) | 1

    def keys(self, states: Tensor) -> Tensor:
        return (states * self._mixer).sum(1)

    def assemble(self, label: Tensor, items: Tensor, written: list[bool]) -> tuple[Tensor, Tensor]:
        """The score gained at the seams, and the state, of segment item segment item segment.

        `written` says whether any label has words in each segment. Most have none, as glue.
        """
        join, width = self.scorer.join, self.segments.shape[1]
        state, gains = self.items[items.view(-1)], []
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
    """The edges on a derivation within `margin` of the best, and what each node has left of it.

    Also, by node, the head of its shortcut, or -1. That head is moved down to the node's level.
    """
    graph = forest.graph
    every = Levels.of_all(graph)
    of_edge, of_node, _ = every.regrets(scores)
    kept = take(every.edge, where_true(of_edge >= -margin))
    short = shortcuts(forest, kept)
    above, below = take(graph.head, short), take(graph.tails[0], short)
    graph = replace(graph, level=graph.level.index_copy(0, above, take(graph.level, below)))
    heir = torch.full_like(graph.level, -1).index_copy_(0, below, above)
    return Levels.by_head(graph, kept), of_node + margin, heir


def _any_by_level(levels: Levels, counts: Tensor) -> list[list[bool]]:
    """Whether each column of `counts` [E, N] has any in each level."""
    ends = levels.edge.new_tensor([0, *accumulate(levels.sizes)])
    return list((take(pad(counts.cumsum(0), (0, 0, 1, 0)), ends).diff(dim=0) > 0).tolist())


def intersect(
    forest: Forest,
    label_scores: Tensor,
    scorers: Sequence[StateScorer],
    lm_weights: Tensor,
    config: SearchConfig,
) -> Intersection:
    """Score each node's `pop_limit` most promising combinations; keep its `beam` best states."""
    graph, segments = forest.graph, forest.labels.segments
    distinct, member = group(hash_rows(segments))
    models = [_Pieces(x, segments[distinct], member.view(-1, 3), n) for n, x in enumerate(scorers)]
    own_lm = torch.stack([model.label_scores for model in models], 1)
    scores = take(whole(label_scores + (own_lm * lm_weights).sum(1)), forest.label)
    margin = config.threshold * UNIT * lm_weights.abs().sum().clamp(min=1e-6)
    levels, slack, heir = _prune(forest, scores, margin.clamp(max=-NEVER // 4).long())

    (place, start), head, graph = levels.places, levels.head, levels.graph
    labels, scores = take(forest.label, levels.edge), take(scores, levels.edge)
    # A node's later edges seldom give more than their corners, so they get smaller budgets.
    base, budget = levels.bases, config.pop_limit // (place - start + 1)
    # A shortcut's tail has no items yet when its turn comes, so it gives nothing itself. Instead,
    # each candidate of that tail has a twin, which is a candidate of the shortcut's head.
    first_edge = head.new_full((len(heir) + 1,), -1).index_copy_(0, head + 1, start)
    twin = take(first_edge, take(heir, head) + 1)
    is_inner = torch.ones_like(graph.level).index_fill_(0, graph.roots, 0)
    steps = levels.each(
        torch.stack([positions(len(head), head), labels, twin], 1),
        torch.stack([head, base, take(is_inner, head), levels.salts], 1),
        levels.tails.T.contiguous(),
        base - scores,
        start,
        budget,
        take(slack, head),
        base,
    )
    counts = torch.column_stack([take(segments.lengths.view(-1, 3), labels), twin + 1])
    beams, arcs = Beams(len(graph.level), config.beam, head), []
    for (facts, nodes, *cube, base), (*written, has_twins) in zip(
        steps, _any_by_level(levels, counts), strict=True
    ):
        edge, items, costs = beams.cube(config.pop_limit, *cube)
        number, label, twin = take(facts, edge).unbind(1)
        changes, states = zip(*(m.assemble(label, items, written) for m in models), strict=True)
        change = torch.stack(changes, 1)
        totals = take(base, edge).sub_(costs).add_(whole((change * lm_weights).sum(1)))
        keys = reduce(torch.add, (m.keys(x) for m, x in zip(models, states, strict=True)))
        rows = positions(len(edge), edge)
        if has_twins:
            doubled = where_true(twin >= 0)
            rows, edge = torch.cat([rows, doubled]), torch.cat([edge, take(twin, doubled)])
            totals, keys = take(totals, rows), take(keys, rows)
        node, base, is_inner, salt = take(nodes, edge).unbind(1)
        # A root has just one item.
        order, item, winner = beams.add(node, base, totals, salt.addcmul(keys, is_inner))
        winner, rows = take(rows, winner), take(rows, order)
        for model, state in zip(models, states, strict=True):
            model.items.write(item, take(state, winner))
        arcs.append((item, *(take(x, rows) for x in (number, items, change))))

    item, number, items, change = map(torch.cat, zip(*arcs, strict=True))
    origin, tails, label = beams.nodes(), items.T, take(labels, number)
    found = Graph(
        take(graph.level, origin),
        take(graph.sentence, origin),
        take(beams.first, graph.roots),
        item,
        tails.masked_fill(tails == 0, NO_TAIL).contiguous(),
    )
    scores = take(scores, number) + whole((change * lm_weights).sum(1))
    return Intersection(found, label, take(own_lm, label) + change, scores)
