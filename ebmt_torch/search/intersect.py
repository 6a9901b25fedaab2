"""Adding language models to a forest by cube pruning, one level of the whole batch at a time.

An edge builds its *head* node from up to two *tail* nodes, and writes three *segments* of words:
before, between and after them. What a language model (LM) says of those words depends on how the
tails are translated, but only through their *states*: the words at their two ends. So each node is
split into *items*, one for each state, and only its best few items are kept.

A *hypothesis* is an edge with an item for each tail. For each level, from the bottom up, the search
picks each node's most promising hypotheses, scores them with the LMs, and merges those with equal
states into one item. The items are the nodes of the new graph, and the hypotheses are its edges.

Say that an edge writes "drink X", and that its tail X has the items "tea" and "the tea". That makes
two hypotheses. The tail's words have been scored already, so joining only adds what changes at the
boundary: a bigram LM now scores "tea", or "the", after "drink". For that LM, both results start
with "drink" and end with "tea". So they become one item, which has the better score of the two.

An edge's *label* holds its words and features, and many edges may share one. `Beams` keeps each
node's items, picks the hypotheses (`cube`) and merges them (`recombine`). A `StateScorer` is an LM
that can `score` a phrase and `join` two states. `take(a, i)` is `a[i]`.

Scores are whole numbers (`quantized`). Each node has a large number, its *base*, so that
base - score sorts by node and then best first. Shapes: N nodes, E edges, R labels, C hypotheses,
and S numbers in a state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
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

    pop_limit: int = 30  # the hypotheses of a node that the LMs score
    beam: int = 15  # the items of a node that longer translations are built from
    # How far behind the best a derivation may be before the LM scores its boundaries, in LM nats.
    threshold: float = 10.0
    exact_kbest: bool = False  # make k-best lists exact, among what cube pruning has kept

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

    def __init__(
        self, scorer: StateScorer, segments: Ragged, label_segments: Tensor, number: int
    ) -> None:
        """`label_segments` [R, 3] has each label's rows of `segments`. `number` counts the LMs."""
        self.scorer = scorer
        self.label_segments = label_segments
        words = segments.with_values(unpack(segments.values)[1])  # without the positions of copies
        segment_scores, self.segment_states = scorer.score(words)
        self.label_scores = take(segment_scores, label_segments.view(-1)).view(-1, 3).sum(1)
        self.state_size = self.segment_states.shape[1]
        # `Beams` starts with two items, which get the state of the empty phrase.
        self.item_states = GrowingRows(self.segment_states.new_zeros(2, self.state_size))
        # Odd multipliers that look random, and differ from those of the other LMs.
        self._multipliers = scramble(positions(self.state_size, label_segments) + 64 * number) | 1

    def hashes(self, states: Tensor) -> Tensor:
        """Give a hash [C] of each state [C, S]."""
        return (states * self._multipliers).sum(1)

    def assemble(self, label: Tensor, items: Tensor, written: list[bool]) -> tuple[Tensor, Tensor]:
        """Join segment, item, segment, item and segment. Give the score gained, and the state.

        `label` is [C] and `items` [C, 2]. `written` says for each of the three segments whether
        any label has words there. If none has, that join is skipped.
        """
        join = self.scorer.join
        size = self.state_size
        has_before, has_between, has_after = written
        state = self.item_states[items.view(-1)]  # [2 C, S]
        segment_gains = []
        if any(written):
            segment_rows = take(self.label_segments, label).view(-1)
            segments = take(self.segment_states, segment_rows).view(-1, 3, size)
        if has_before or has_between:  # one call puts each of the two segments before its item
            gain, state = join(segments[:, :2].reshape(-1, size), state)
            segment_gains.append(gain.view(-1, 2).sum(1))
        left, right = state.view(-1, 2, size).unbind(1)
        middle_gain, state = join(left, right)
        del left, right  # to free the states of the halves
        if has_after:
            gain, state = join(state, segments[:, 2])
            segment_gains.append(gain)
        return sum(segment_gains, start=middle_gain), state


class _Pruned(NamedTuple):
    """The part of a forest that is worth scoring with the LMs."""

    levels: Levels  # the edges that are kept
    slack: Tensor  # by node: how far behind its best a hypothesis may be
    # By node: the head of a unary edge that only hands this node's translations on, or -1.
    # That head has been moved down to this node's level, so the two are filled together.
    unary_head: Tensor


def _prune(forest: Forest, scores: Tensor, margin: Tensor) -> _Pruned:
    """Keep the edges whose best derivation is within `margin` of their sentence's best."""
    graph = forest.graph
    all_edges = Levels.of_all(graph)
    best = all_edges.max_marginals(scores)  # 0 on a best derivation, and negative elsewhere
    kept = take(all_edges.edge, where_true(best.of_edge >= -margin))

    unary = free_unary_edges(forest, kept)
    head = take(graph.head, unary)
    tail = take(graph.tails[0], unary)
    graph = replace(graph, level=graph.level.index_copy(0, head, take(graph.level, tail)))
    unary_head = torch.full_like(graph.level, -1).index_copy_(0, tail, head)
    return _Pruned(Levels.by_head(graph, kept), best.of_node + margin, unary_head)


class _Level(NamedTuple):
    """The E edges of one level. Columns that are gathered together share a table, for speed."""

    edges: Tensor  # [E, 3]: its number, its label, and an edge into its head's unary head, or -1
    heads: Tensor  # [E, 4]: its head; that node's base; whether it is no root; and its hash
    base: Tensor  # [E]: of its head
    tails: Tensor  # [E, 2]
    costs: Tensor  # [E]: the base less its score
    start: Tensor  # [E]: the first edge of its head
    budget: Tensor  # [E]: how many hypotheses are tried for the head's best edge, second best, ...
    slack: Tensor  # [E]: of its head
    written: list[bool]  # whether any label has words in each of the three segments
    has_unary: bool  # whether any head has a `_Pruned.unary_head`


class _Hypotheses(NamedTuple):
    """C hypotheses that the LMs have scored."""

    item: Tensor  # [C]: the one that it was merged into
    edge: Tensor  # [C]
    tail_items: Tensor  # [C, 2]
    lm_gains: Tensor  # [C, LMs]: what joining its parts has added to their scores

    @staticmethod
    def cat(parts: Sequence["_Hypotheses"]) -> "_Hypotheses":
        return _Hypotheses(
            torch.cat([part.item for part in parts]),
            torch.cat([part.edge for part in parts]),
            torch.cat([part.tail_items for part in parts]),
            torch.cat([part.lm_gains for part in parts]),
        )


def _split_levels(
    pruned: _Pruned, labels: Tensor, segments: Ragged, scores: Tensor, pop_limit: int
) -> Iterator[_Level]:
    """Work out for all edges at once what the loop over levels needs, and cut it into levels."""
    levels = pruned.levels
    graph = levels.graph
    head = levels.head
    base = levels.bases
    place, start = levels.places  # within the level: the edge's own, and its head's first edge
    # A node's later edges seldom give more than their best hypothesis, so fewer are tried.
    budget = pop_limit // (place - start + 1)

    # This table is indexed by node + 1, so that -1 for no node finds -1 for no edge.
    first_edge = head.new_full((len(pruned.unary_head) + 1,), -1).index_copy_(0, head + 1, start)
    unary_edge = take(first_edge, take(pruned.unary_head, head) + 1)
    is_inner = torch.ones_like(graph.level).index_fill_(0, graph.roots, 0)
    edges = torch.stack([positions(len(head), head), labels, unary_edge], 1)
    heads = torch.stack([head, base, take(is_inner, head), levels.head_hashes], 1)
    tails = levels.tails.T.contiguous()
    slack = take(pruned.slack, head)

    counts = torch.column_stack([take(segments.lengths.view(-1, 3), labels), unary_edge + 1])
    flags = _any_by_level(counts, levels.sizes)
    by_level = levels.split(edges, heads, base, tails, base - scores, start, budget, slack)
    for tensors, level_flags in zip(by_level, flags, strict=True):
        written = level_flags[:3]
        has_unary = level_flags[3]
        yield _Level._make([*tensors, written, has_unary])


def _any_by_level(counts: Tensor, sizes: list[int]) -> list[list[bool]]:
    """Say for each level and each column of `counts` [E, K] whether any count is above 0.

    This is one read from the device, where asking within the loop would take one for each level.
    """
    ends = counts.new_tensor([0, *accumulate(sizes)])
    running_sums = pad(counts.cumsum(0), (0, 0, 1, 0))
    level_sums = take(running_sums, ends).diff(dim=0)
    return (level_sums > 0).tolist()


def _fill_level(
    level: _Level, beams: Beams, models: Sequence[_LmStates], lm_weights: Tensor, pop_limit: int
) -> _Hypotheses:
    """Pick the best hypotheses of each node, score them with the LMs, and merge them into items."""
    edge, tail_items, costs = beams.cube(
        pop_limit, level.tails, level.costs, level.start, level.budget, level.slack
    )
    edge_number, label, unary_edge = take(level.edges, edge).unbind(1)

    gains = []
    states = []
    for model in models:
        gain, state = model.assemble(label, tail_items, level.written)
        gains.append(gain)
        states.append(state)
    lm_gains = torch.stack(gains, 1)
    scores = take(level.base, edge).sub_(costs)
    scores.add_(_weighted(lm_gains, lm_weights))
    state_hash = models[0].hashes(states[0])
    for model, state in zip(models[1:], states[1:], strict=True):
        state_hash = state_hash + model.hashes(state)

    hypothesis = positions(len(edge), edge)
    if level.has_unary:
        # The tail of a unary edge has no items yet. So its hypotheses are copied to the head.
        copied = where_true(unary_edge >= 0)
        hypothesis = torch.cat([hypothesis, copied])
        edge = torch.cat([edge, take(unary_edge, copied)])
        scores = take(scores, hypothesis)
        state_hash = take(state_hash, hypothesis)

    node, base, is_inner, node_hash = take(level.heads, edge).unbind(1)
    # This is node_hash + state_hash, but a root ignores the states, and so has just one item.
    identity = node_hash.addcmul(state_hash, is_inner)
    order, item, winner = beams.recombine(node, base, scores, identity)
    winner = take(hypothesis, winner)
    hypothesis = take(hypothesis, order)
    for model, state in zip(models, states, strict=True):
        model.item_states.write(item, take(state, winner))
    return _Hypotheses(
        item,
        take(edge_number, hypothesis),
        take(tail_items, hypothesis),
        take(lm_gains, hypothesis),
    )


def _weighted(lm_scores: Tensor, lm_weights: Tensor) -> Tensor:
    """Turn the LMs' scores [C, LMs] into one whole number for each row."""
    return quantized((lm_scores * lm_weights).sum(1))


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
    # The LMs first score each distinct segment on its own.
    segments = forest.labels.segments
    distinct, distinct_of_segment = group(hash_rows(segments))
    models = [
        _LmStates(scorer, segments[distinct], distinct_of_segment.view(-1, 3), number)
        for number, scorer in enumerate(scorers)
    ]
    label_lm_scores = torch.stack([model.label_scores for model in models], 1)  # [R, LMs]
    label_scores = label_scores + (label_lm_scores * lm_weights).sum(1)
    scores = take(quantized(label_scores), forest.label)

    # The threshold is in the LMs' own units, so it grows with their weights.
    margin = config.threshold * UNIT * lm_weights.abs().sum().clamp(min=1e-6)
    pruned = _prune(forest, scores, margin.clamp(max=-NEVER // 4).long())

    # From here on, edges are numbered as in `pruned.levels`.
    graph = pruned.levels.graph
    labels = take(forest.label, pruned.levels.edge)
    scores = take(scores, pruned.levels.edge)
    beams = Beams(len(graph.level), config.beam, labels)
    levels = _split_levels(pruned, labels, segments, scores, config.pop_limit)
    by_level = [_fill_level(level, beams, models, lm_weights, config.pop_limit) for level in levels]
    hypotheses = _Hypotheses.cat(by_level)

    # Each item becomes a node of the new graph, and each hypothesis an edge.
    node_of_item = beams.nodes()
    tails = hypotheses.tail_items.T
    item_graph = Hypergraph(
        level=take(graph.level, node_of_item),
        sentence=take(graph.sentence, node_of_item),
        roots=take(beams.first, graph.roots),
        head=hypotheses.item,
        tails=tails.masked_fill(tails == 0, NO_TAIL).contiguous(),  # item 0 is the empty one
    )
    label = take(labels, hypotheses.edge)
    lm_scores = take(label_lm_scores, label) + hypotheses.lm_gains
    scores = take(scores, hypotheses.edge) + _weighted(hypotheses.lm_gains, lm_weights)
    return Intersection(item_graph, label, lm_scores, scores)
