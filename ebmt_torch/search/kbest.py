"""The best derivations of a graph that differ in their output."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import hash_rows, hash_shift, pack, unpack
from ebmt_torch.ops.ragged import (
    Ragged,
    expand,
    offsets_of,
    positions,
    take,
    where_true,
)
from ebmt_torch.ops.tables import lookup
from ebmt_torch.search.beams import Beams, GrowingRows
from ebmt_torch.search.forest import Hypergraph
from ebmt_torch.search.levels import BASE_STEP, NEVER, Levels

_EDGES_PER_RESULT = 12  # that are searched for each translation that is asked for


@dataclass(frozen=True)
class Derivations:
    """D derivations, by sentence and then best first."""

    sentence: Tensor  # [D]
    outputs: Ragged  # [D] rows of tokens
    user: Tensor  # [U]: derivation user[u] takes the edge edge[u]
    edge: Tensor  # [U]


def promising_edges(graph: Hypergraph, scores: Tensor, limit: int) -> tuple[Levels, Tensor, Tensor]:
    """Each sentence's `limit` edges with the best derivations through them, and any ties.

    Also the score that each node's items need, to be on a derivation as good as those, and
    each node's inside score.
    """
    every = Levels.of_all(graph)
    of_edge, of_node, inside = every.max_marginals(scores)
    alive = where_true(of_edge > NEVER // 2)
    marginal = take(of_edge, alive)
    edges = take(every.edge, alive)
    sentence = take(graph.sentence, take(graph.head, edges))
    keys = (sentence * BASE_STEP - marginal).sort().values
    bases = positions(len(graph.roots), edges) * BASE_STEP
    last = lookup(keys, torch.searchsorted(keys, bases) + limit - 1, torch.iinfo(torch.long).max)
    cutoff = (bases - last).clamp(min=NEVER // 4)
    levels = Levels.by_head(graph, take(edges, where_true(marginal >= take(cutoff, sentence))))
    return levels, (inside - of_node)[:-1] + take(cutoff, graph.sentence), inside


def _segment_hashes(segments: Ragged) -> tuple[Tensor, Tensor, Tensor]:
    """For each edge: the hashes [E, 3] and shifts [E, 3] of its segments, and their length [E]."""
    lengths = segments.lengths
    hashes = hash_rows(segments)
    shifts = hash_shift(lengths)
    return hashes.view(-1, 3), shifts.view(-1, 3), lengths.view(-1, 3).sum(1)


def _output_hash(own: Sequence[Tensor], tails: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The hash, shift and length [C] of: segment, first tail, segment, second tail, segment.

    `own` has the seven columns of `_segment_hashes`. `tails` [C, 2, 6] starts with those three.
    """
    columns = tails.flatten(1).unbind(1)
    first = columns[:3]
    second = columns[6:9]
    key = own[0]
    shift = own[3]
    length = own[6] + first[2] + second[2]
    for more, factor in (first[:2], (own[1], own[4]), second[:2], (own[2], own[5])):
        key = more.addcmul(key, factor)
        shift = shift * factor
    return key, shift, length


def kbest(
    graph: Hypergraph, scores: Tensor, label: Tensor, segments: Ragged, k: int, prune: bool
) -> Derivations:
    """Up to k derivations a sentence. Edge e writes rows 3 * label[e] + (0, 1, 2) of `segments`.

    With `prune`, only the edges of the best derivations are searched. The lists can then be
    shorter, but are found much faster.
    """
    # Many derivations spell the best output, so even a short list needs many edges.
    limit = _EDGES_PER_RESULT * (max(k, 50) if k > 1 else 1) if prune else len(scores) + 1
    levels, floor, _ = promising_edges(graph, scores, limit)
    head = levels.head
    scores = take(scores, levels.edge)
    segments = segments[(3 * take(label, levels.edge)[:, None] + positions(3, label)).view(-1)]
    own = positions(len(head), head), head, levels.head_hashes, levels.bases, scores
    facts = torch.column_stack([*own, *_segment_hashes(segments)])
    # Twice k, because different pairs of items can spell the same string.
    columns = levels.tails.T.contiguous(), torch.full_like(head, 2 * k), take(floor, head) - scores
    beams = Beams(len(graph.level), k, head)
    # For each item: the hash, shift and length of its output; its edge; and its two tail items.
    table = GrowingRows(label.new_tensor([[0, 1, 0, 0, 0, 0]] * 2))
    for tails, budget, needed, known in levels.each(*columns, facts):
        edge, items = beams.pairs(tails, budget)
        total = beams.total(items)
        kept = where_true(total >= take(needed, edge))
        items = take(items, kept)
        below = take(total, kept)
        edge, node, node_hash, base, score, *text = take(known, take(edge, kept)).unbind(1)
        key, shift, length = _output_hash(text, table[items.view(-1)].view(-1, 2, 6))
        _, item, winner = beams.recombine(node, base, score + below, key + node_hash)
        table.write(
            item, take(torch.stack([key, shift, length, edge, *items.unbind(1)], 1), winner)
        )
    sentence, rank = expand(take(beams.count, graph.roots).clamp(max=k))
    item = take(take(beams.first, graph.roots), sentence) + rank
    outputs, user, edge = _read_out(item, table.all[: table.size, 2:], segments)
    return Derivations(sentence, outputs, user, take(levels.edge, edge))


def _read_out(item: Tensor, table: Tensor, segments: Ragged) -> tuple[Ragged, Tensor, Tensor]:
    """Follow the back-pointers from the top, tracking where in the output each item starts.

    `table` has each item's length, edge and two tail items.
    """
    lengths, edge, first, second = table.T.contiguous()
    before, between, _ = take(segments.lengths.view(-1, 3), edge).unbind(1)
    middle = before + take(lengths, first)
    second_start = middle + between
    children = torch.stack([first, second], 1)
    shifts = torch.stack([before, second_start], 1)
    offsets = offsets_of(take(lengths, item))
    # with their users
    items = [item]
    starts = [pack(positions(len(item), item), offsets[:-1])]
    while len(items[-1]):
        below = take(children, items[-1]).view(-1)
        real = where_true(below)
        starts.append(take(take(shifts, items[-1]).add_(starts[-1][:, None]).view(-1), real))
        items.append(take(below, real))
    item = torch.cat(items)
    (user, start) = unpack(torch.cat(starts))
    within = torch.stack(
        [torch.zeros_like(middle), middle, second_start + take(lengths, second)], 1
    )
    edge = take(edge, item)
    written = segments[(3 * edge[:, None] + positions(3, edge)).view(-1)]
    place = take((take(within, item) + start[:, None]).view(-1), written.owner) + written.rank
    tokens = torch.empty_like(written.values).index_copy_(0, place, written.values)
    return Ragged(tokens, offsets), user, edge
