"""Adding language models to a forest by cube pruning, one level of the whole batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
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

    def __init__(self, scorer: StateScorer, segments: Ragged, member: Tensor) -> None:
        """`member` [R, 3] has the rows of `segments` that each label writes."""
        self.scorer, self.member = scorer, member
        scores, self.segments = scorer.pieces(segments)
        self.label_scores = take(scores, member.view(-1)).view(-1, 3).sum(1)
        self.items = Rows(self.segments.new_zeros(2, self.segments.shape[1]))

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


def _prune(graph: Graph, scores: Tensor, margin: Tensor) -> tuple[Levels, Tensor]:
    """The edges on a derivation within `margin` of the best, and what each node has left of it."""
    every = Levels.of_all(graph)
    of_edge, of_node, _ = every.regrets(scores)
    return Levels.by_head(graph, take(every.edge, where_true(of_edge >= -margin))), of_node + margin


def _written_by_level(levels: Levels, lengths: Tensor) -> list[list[bool]]:
    """For the lengths [E, 3] of the edges' segments."""
    ends = levels.edge.new_tensor([0, *accumulate(levels.sizes)])
    return list((take(pad(lengths.cumsum(0), (0, 0, 1, 0)), ends).diff(dim=0) > 0).tolist())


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
    models = [_Pieces(scorer, segments[distinct], member.view(-1, 3)) for scorer in scorers]
    own_lm = torch.stack([model.label_scores for model in models], 1)
    scores = take(whole(label_scores + (own_lm * lm_weights).sum(1)), forest.label)
    margin = config.threshold * UNIT * lm_weights.abs().sum().clamp(min=1e-6)
    levels, slack = _prune(graph, scores, margin.clamp(max=-NEVER // 4).long())

    (place, start), head = levels.places, levels.head
    labels, scores = take(forest.label, levels.edge), take(scores, levels.edge)
    # A node's later edges seldom give more than their corners, so they get smaller budgets.
    base, budget = levels.bases, config.pop_limit // (place - start + 1)
    is_inner = torch.ones_like(graph.level).index_fill_(0, graph.roots, 0)
    facts = torch.stack([head, base, labels, scores, take(is_inner, head), levels.salts], 1)
    steps = levels.each(
        levels.tails.T.contiguous(), base - scores, start, budget, take(slack, head), facts
    )
    written = _written_by_level(levels, take(segments.lengths.view(-1, 3), labels))
    beams, arcs, seams = Beams(len(graph.level), config.beam, head), [], []
    mixers = [
        scramble(positions(x.segments.shape[1], head) + 64 * n) | 1 for n, x in enumerate(models)
    ]
    for (tails, costs, start, budget, slack, facts), words in zip(steps, written, strict=True):
        edge, items, costs = beams.cube(tails, costs, start, budget, slack, config.pop_limit)
        node, base, label, own, is_inner, identity = take(facts, edge).unbind(1)
        changes, states = zip(*(m.assemble(label, items, words) for m in models), strict=True)
        change = torch.stack(changes, 1)
        gain = whole((change * lm_weights).sum(1))
        for state, mixer in zip(states, mixers, strict=True):  # a root has just one item
            identity = identity.addcmul((state * mixer).sum(1), is_inner)
        order, item, winner = beams.add(node, base, base - costs + gain, identity)
        for model, state in zip(models, states, strict=True):
            model.items.write(item, take(state, winner))
        arcs.append((item, take(torch.column_stack([node, label, own + gain, items]), order)))
        seams.append(take(change, order))

    item, table = map(torch.cat, zip(*arcs, strict=True))
    node, label, scores = table[:, :3].T.contiguous()
    origin, tails = item.new_zeros(beams.scores.size).index_copy_(0, item, node), table[:, 3:].T
    level, sentence, roots = (
        take(graph.level, origin),
        take(graph.sentence, origin),
        take(beams.first, graph.roots),
    )
    found = Graph(level, sentence, roots, item, tails.masked_fill(tails == 0, NO_TAIL).contiguous())
    return Intersection(found, label, take(own_lm, label) + torch.cat(seams), scores)
