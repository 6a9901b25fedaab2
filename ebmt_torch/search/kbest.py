"""The best derivations of a graph that differ in their output."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import hash_columns, hash_rows, hash_shift
from ebmt_torch.ops.ragged import (
    Ragged,
    expand,
    offsets_of,
    positions,
    take,
    take_columns,
    where_true,
)
from ebmt_torch.ops.segments import best_per_key, rank_by_segment, top_per_segment
from ebmt_torch.search.beams import ROUNDING, Beams, Rows
from ebmt_torch.search.forest import Graph

_EDGES_PER_RESULT = 12


@dataclass(frozen=True)
class Derivations:
    """By sentence, and then best first."""

    sentence: Tensor  # [D]
    outputs: Ragged  # [D] rows of tokens
    user: Tensor  # [U]: derivation user[u] takes the edge edge[u]
    edge: Tensor  # [U]


def _promising(graph: Graph, scores: Tensor, limit: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each sentence's `limit` edges with the best derivations through them, and any ties.

    Also the best outside score of each node, and the score its items need to be of use.
    """
    through, outside = graph.max_marginals(scores)
    edges = where_true(through > -torch.inf)
    through, sentence = take(through, edges), take(graph.sentence, take(graph.head, edges))
    order, rank = rank_by_segment(through, sentence)
    last = order[rank == limit - 1]
    cutoff = scores.new_full((len(graph.roots),), -torch.inf)
    cutoff[sentence[last]] = through[last] - ROUNDING - 1e-5 * through[last].abs()
    return edges[through >= take(cutoff, sentence)], outside, cutoff[graph.sentence] - outside


def kbest(
    graph: Graph,
    scores: Tensor,
    label: Tensor,
    segments: Ragged,
    k: int,
    origin: Tensor,
    prune: bool,
) -> Derivations:
    """Up to k derivations a sentence. Edge e writes rows 3 * label[e] + (0, 1, 2) of `segments`.

    With `prune`, only the edges of the best derivations are searched, and nodes with the same
    `origin` share one list of k. The lists can then be shorter, but are found much faster.
    """
    # Many derivations spell the best output, so even a short list needs many edges.
    limit = _EDGES_PER_RESULT * (max(k, 50) if k > 1 else 1) if prune else len(scores) + 1
    useful, outside, floor = _promising(graph, scores, limit)
    graph = graph.select(useful)
    segments = segments[(3 * label[useful, None] + positions(3, label)).flatten()]
    spelling = torch.stack([hash_rows(segments), hash_shift(segments.lengths), segments.lengths], 1)

    beams = Beams(len(graph.level), scores)
    strings = Rows(label.new_tensor([[0, 1, 0]]))  # hash, shift and length of each item's output
    pointers = Rows(label.new_zeros(1, 3))  # its edge and two tail items
    for layer in graph.layers:
        head = take(graph.head, layer)
        # Twice k, because different pairs of items can spell the same string.
        budget = torch.full_like(layer, 2 * k)
        edge, items, score = beams.combine(
            take_columns(graph.tail_slots, layer), scores[useful[layer]], budget, take(floor, head)
        )
        node, edge = take(head, edge), take(layer, edge)
        key, shift, length = take(spelling, 3 * edge).T
        for part in range(1, 5):
            piece = strings[items[part // 2]] if part % 2 else take(spelling, 3 * edge + part // 2)
            key, shift = key * piece[:, 1] + piece[:, 0], shift * piece[:, 1]
            length = length + piece[:, 2]
        kept = best_per_key(score, hash_columns(node, key))[0]
        if prune:
            promise = score[kept] + outside[node[kept]]
            kept = kept[top_per_segment(promise, origin[node[kept]], k + 1)]
        kept = kept[top_per_segment(score[kept], node[kept], k)]
        beams.add(node[kept], score[kept])
        strings.append(torch.stack([key, shift, length], 1)[kept])
        pointers.append(torch.stack([edge, *items], 1)[kept])

    sentence, rank = expand(beams.count[graph.roots])
    item = beams.first[graph.roots][sentence] + rank
    outputs, user, edge = _read_out(item, pointers.all, strings.all[:, 2].contiguous(), segments)
    return Derivations(sentence, outputs, user, useful[edge])


def _read_out(
    item: Tensor, pointers: Tensor, lengths: Tensor, segments: Ragged
) -> tuple[Ragged, Tensor, Tensor]:
    """Follow the back-pointers from the top, tracking where in the output each item starts."""
    offsets = offsets_of(take(lengths, item))
    user, start = positions(len(item), item), offsets[:-1]
    users, edges, starts = [], [], []
    while True:
        edge, first, second = take(pointers, item).T
        before, between, _ = take(segments.lengths.view(-1, 3), edge).T
        first_start = start + before
        middle = first_start + take(lengths, first)
        second_start = middle + between
        users.append(user)
        edges.append(edge)
        starts.append(torch.stack([start, middle, second_start + take(lengths, second)], 1))
        item = torch.cat([first, second])
        real = where_true(item > 0)
        if not len(real):
            break
        item, user = take(item, real), take(user.repeat(2), real)
        start = take(torch.cat([first_start, second_start]), real)

    edge = torch.cat(edges)
    written = segments[(3 * edge[:, None] + positions(3, edge)).flatten()]
    place = take(torch.cat(starts).flatten(), written.owner) + written.rank
    tokens = torch.empty_like(written.values).index_copy_(0, place, written.values)
    return Ragged(tokens, offsets), torch.cat(users), edge
