"""Adding language models to a forest by cube pruning, one level of the whole batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.errors import require_at_least
from ebmt_torch.ops.hashing import hash_columns, hash_rows
from ebmt_torch.ops.ragged import positions, take, take_columns, where_true
from ebmt_torch.ops.segments import best_per_key, group, segment_max, top_per_segment
from ebmt_torch.search.beams import ROUNDING, Beams, Rows
from ebmt_torch.search.forest import NO_TAIL, Forest, Graph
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
    origin: Tensor  # [N]: the forest's node
    label: Tensor  # [E]
    lm_scores: Tensor  # [E, LMs]
    scores: Tensor  # [E], weighted, LMs included


class _Pieces:
    """One LM's states: of the labels' segments, and of the hypotheses made so far."""

    def __init__(
        self, scorer: StateScorer, forest: Forest, distinct: Tensor, member: Tensor
    ) -> None:
        self.scorer = scorer
        scores, states = scorer.pieces(forest.labels.segments[distinct])
        self.label_scores = take(scores, member).view(-1, 3).sum(1)
        self.segments = take(states, member)
        self.hypotheses = Rows(states.new_zeros(1, 3))

    def assemble(
        self, label: Tensor, items: Tensor, present: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The score gained at the seams, and the state, of segment hole segment hole segment."""
        state = take(self.segments, 3 * label)
        change = self.label_scores.new_zeros(len(label))
        for part, rows in enumerate(present, 1):
            if not len(rows):
                continue
            if part % 2:
                piece = self.hypotheses[take(items[part // 2], rows)]
            else:
                piece = take(self.segments, 3 * take(label, rows) + part // 2)
            gain, joined = self.scorer.join(take(state, rows), piece)
            change.index_add_(0, rows, gain)
            state.index_copy_(0, rows, joined)
        return change, state


def _prune(graph: Graph, scores: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """The edges on a derivation within `margin` of the best, and what each node has left of it."""
    through = graph.max_marginals(scores)[0]
    of_node = segment_max(through, graph.head, len(graph.level))
    slack = of_node - take(of_node[graph.roots] - margin - ROUNDING, graph.sentence)
    useful = through - take(of_node, graph.head) >= -take(slack, graph.head)
    return where_true(useful), slack.nan_to_num(0, torch.inf).clamp(min=0)


def intersect(
    forest: Forest,
    label_scores: Tensor,
    scorers: Sequence[StateScorer],
    lm_weights: Tensor,
    config: SearchConfig,
) -> Intersection:
    """Score each node's `pop_limit` most promising combinations; keep its `beam` best states."""
    segments = forest.labels.segments
    distinct, member = group(hash_rows(segments))
    models = [_Pieces(scorer, forest, distinct, member) for scorer in scorers]
    own_lm = torch.stack([model.label_scores for model in models], 1)
    label_scores = label_scores + (own_lm * lm_weights).sum(1)
    margin = config.threshold * lm_weights.abs().sum().clamp(min=1e-6)
    useful, slack = _prune(forest.graph, take(label_scores, forest.label), margin)
    graph, labels = forest.graph.select(useful), take(forest.label, useful)
    is_inner = torch.ones_like(graph.level).index_fill_(0, graph.roots, 0)

    beams = Beams(len(graph.level), label_scores)
    origins, arcs, seams = [graph.roots[:1]], [], []
    for layer in graph.layers:
        edge, items, estimate = beams.cube(
            take(graph.head, layer),
            take_columns(graph.tail_slots, layer),
            take(label_scores, take(labels, layer)),
            config.pop_limit,
            slack,
        )
        edge = take(layer, edge)
        node, label = take(graph.head, edge), take(labels, edge)
        has_words = [take(segments.lengths, 3 * label + part) > 0 for part in (1, 2)]
        present = [where_true(x) for x in (items[0] > 0, has_words[0], items[1] > 0, has_words[1])]
        changes, states = zip(*(m.assemble(label, items, present) for m in models), strict=True)
        change = torch.stack(changes, 1)
        score = estimate + (change * lm_weights).sum(1)

        state_key = hash_columns(*torch.cat(states, 1).T) * take(is_inner, node)
        winners, member = best_per_key(score, hash_columns(node) + state_key)
        kept = top_per_segment(take(score, winners), take(node, winners), config.beam)
        number = torch.zeros_like(winners)
        number[kept] = len(beams.scores) + positions(len(kept), kept)
        head, winners = take(number, member), take(winners, kept)

        beams.add(take(node, winners), take(score, winners))
        origins.append(take(node, winners))
        for model, state in zip(models, states, strict=True):
            model.hypotheses.append(take(state, winners))
        alive = where_true(head > 0)
        arcs.append(take_columns(torch.stack([edge, head, *items]), alive))
        seams.append(take(change, alive))

    table, change, origin = torch.cat(arcs, 1), torch.cat(seams), torch.cat(origins)
    edge, tails = table[0], table[2:].masked_fill(table[2:] == 0, NO_TAIL)
    level, sentence = take(graph.level, origin), take(graph.sentence, origin)
    label = take(labels, edge)
    return Intersection(
        Graph(level, sentence, take(beams.first, graph.roots), table[1], tails),
        origin,
        label,
        take(own_lm, label) + change,
        take(label_scores, label) + (change * lm_weights).sum(1),
    )
