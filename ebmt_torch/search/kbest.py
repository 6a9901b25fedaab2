"""The k best derivations of a graph that differ in their output.

An edge of the graph builds its *head* node from up to two *tail* nodes, which lie on lower
*levels*. It writes three *segments* of words: before, between and after its tails. A *derivation*
is a tree of edges under a sentence's root node, and spells one translation.

Each node keeps its k best *items*, which are the different strings that it can spell. They are made
from the bottom up, a level at a time. A *hypothesis* is an edge with an item for each tail. Say
that an edge scores 0 and writes "the X1 of X2", and that k is 2:

    the items of X1    end (-1), finish (-2)
    the items of X2    it (-1), that (-4)
    the head's items   the end of it (-2), the finish of it (-3)

`Beams` pairs the items up, and keeps the best hypothesis for each string. An item holds only a hash
of its string, and pointers back to its edge and to its tails' items. The words are read out at the
end, for the roots' items alone. The hash of a string a + b is hash(a) * shift(b) + hash(b), where
the *shift* depends only on the length.

Scores are whole numbers. A node's *base* is a large number, so that base - score sorts by node and
then best first. Shapes: N nodes, E edges and C hypotheses. `take(a, i)` is `a[i]`. A `Ragged` has
rows of unequal length; a value's `owner` is its row, and its `rank` is its place in that row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import hash_rows, hash_shift, pack, unpack
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, positions, take, where_true
from ebmt_torch.ops.tables import lookup
from ebmt_torch.search.beams import Beams, GrowingRows
from ebmt_torch.search.forest import Hypergraph
from ebmt_torch.search.levels import BASE_STEP, NEVER, Levels

_EDGES_PER_RESULT = 12  # that are searched for each translation that is asked for
# A shorter list gets as many edges as a list this long, since many derivations spell one output.
_LEAST_RESULTS = 50


@dataclass(frozen=True)
class Derivations:
    """D derivations, by sentence and then best first. Together they use an edge U times."""

    sentence: Tensor  # [D]
    outputs: Ragged  # [D] rows of tokens
    derivation: Tensor  # [U]: derivation[u] takes edge[u]
    edge: Tensor  # [U]


class PromisingEdges(NamedTuple):
    """The part of a graph that its best derivations go through."""

    levels: Levels  # its edges, sorted by the level of their heads
    floor: Tensor  # [N]: the score that a node's item needs, to be on one of those derivations
    inside: Tensor  # [N + 1]: the score of the best way to build each node


class _Item(NamedTuple):
    """The columns of the table of items. They share a table so that one operator gathers all."""

    hash: Tensor  # of its string
    shift: Tensor
    length: Tensor
    edge: Tensor
    first_tail: Tensor  # an item
    second_tail: Tensor


_ITEM_COLUMNS = len(_Item._fields)
_EMPTY_ITEM = [0, 1, 0, 0, 0, 0]


class _Edge(NamedTuple):
    """The columns of the table of edges."""

    number: Tensor
    head: Tensor
    head_hash: Tensor
    base: Tensor  # of its head
    score: Tensor
    before_hash: Tensor  # of its three segments
    between_hash: Tensor
    after_hash: Tensor
    before_shift: Tensor
    between_shift: Tensor
    after_shift: Tensor
    length: Tensor  # of all three


def promising_edges(graph: Hypergraph, scores: Tensor, limit: int) -> PromisingEdges:
    """Keep each sentence's `limit` edges with the best derivations through them, and any ties."""
    all_edges = Levels.of_all(graph)
    best = all_edges.max_marginals(scores)  # 0 on a best derivation, and negative elsewhere
    reachable = where_true(best.of_edge > NEVER // 2)
    marginal = take(best.of_edge, reachable)
    edges = take(all_edges.edge, reachable)
    sentence = take(graph.sentence, take(graph.head, edges))

    # Sort by sentence and then best first, and read off the marginal of each one's last edge.
    keys = (sentence * BASE_STEP - marginal).sort().values
    bases = positions(len(graph.roots), edges) * BASE_STEP
    last_place = torch.searchsorted(keys, bases) + limit - 1
    last_key = lookup(keys, last_place, torch.iinfo(torch.long).max)
    # If a sentence has fewer edges, that key is a later sentence's, and the cutoff is below all.
    cutoff = (bases - last_key).clamp(min=NEVER // 4)

    kept = take(edges, where_true(marginal >= take(cutoff, sentence)))
    levels = Levels.by_head(graph, kept)
    floor = (best.inside - best.of_node)[:-1] + take(cutoff, graph.sentence)
    return PromisingEdges(levels, floor, best.inside)


def kbest(
    graph: Hypergraph, scores: Tensor, label: Tensor, segments: Ragged, k: int, prune: bool
) -> Derivations:
    """Find up to k derivations for each sentence, of which no two spell the same string.

    Edge e has the score scores[e], and writes the rows 3 * label[e] + (0, 1, 2) of `segments`.
    With `prune`, only the edges of the best derivations are searched. The lists can then be
    shorter, but are found much faster.
    """
    if not prune:
        edge_limit = len(scores) + 1
    elif k > 1:
        edge_limit = _EDGES_PER_RESULT * max(k, _LEAST_RESULTS)
    else:
        edge_limit = _EDGES_PER_RESULT
    levels, floor, _ = promising_edges(graph, scores, edge_limit)
    # From here on, edges are numbered as in `levels`.
    scores = take(scores, levels.edge)
    segments = segments[_segment_rows(take(label, levels.edge))]
    beams, item_table = _fill_nodes(levels, scores, segments, floor, k)

    sentence, rank = expand(take(beams.count, graph.roots).clamp(max=k))
    root_items = take(take(beams.first, graph.roots), sentence) + rank
    pointers = item_table.all[: item_table.size, 2:]  # without the hash and the shift
    outputs, derivation, edge = _read_out(root_items, pointers, segments)
    return Derivations(sentence, outputs, derivation, take(levels.edge, edge))


def _segment_rows(owner: Tensor) -> Tensor:
    """Give the three rows of each owner: [0, 2] gives [0, 1, 2, 6, 7, 8]."""
    return (3 * owner[:, None] + positions(3, owner)).view(-1)


def _edge_table(levels: Levels, scores: Tensor, segments: Ragged) -> Tensor:
    """Make a row for each edge, with the columns of `_Edge`."""
    head = levels.head
    lengths = segments.lengths
    return torch.column_stack(
        [
            positions(len(head), head),
            head,
            levels.head_hashes,
            levels.bases,
            scores,
            hash_rows(segments).view(-1, 3),
            hash_shift(lengths).view(-1, 3),
            lengths.view(-1, 3).sum(1),
        ]
    )


def _fill_nodes(
    levels: Levels, scores: Tensor, segments: Ragged, floor: Tensor, k: int
) -> tuple[Beams, GrowingRows]:
    """Make the items of all nodes. Give their beams, and a table with the columns of `_Item`."""
    head = levels.head
    edge_table = _edge_table(levels, scores, segments)
    all_tails = levels.tails.T.contiguous()  # [E, 2]
    budgets = torch.full_like(head, 2 * k)  # twice k, as two pairs of items can spell one string
    needed_of_tails = take(floor, head) - scores
    beams = Beams(len(levels.graph.level), k, head)
    item_table = GrowingRows(head.new_tensor([_EMPTY_ITEM, _EMPTY_ITEM]))  # `Beams` starts with two

    by_level = levels.split(all_tails, budgets, needed_of_tails, edge_table)
    for tails, budget, needed, level_edges in by_level:
        row, tail_items = beams.pairs(tails, budget)  # [C] and [C, 2]
        tail_scores = beams.total(tail_items)
        kept = where_true(tail_scores >= take(needed, row))
        tail_items = take(tail_items, kept)
        tail_scores = take(tail_scores, kept)
        edge = _Edge._make(take(level_edges, take(row, kept)).unbind(1))

        string_hash, shift, length = _output_hash(edge, item_table[tail_items.view(-1)])
        identity = string_hash + edge.head_hash  # one item for each string of each node
        _, item, winner = beams.recombine(edge.head, edge.base, edge.score + tail_scores, identity)
        first_tail, second_tail = tail_items.unbind(1)
        columns = _Item(string_hash, shift, length, edge.number, first_tail, second_tail)
        item_table.write(item, take(torch.stack(columns, 1), winner))
    return beams, item_table


def _output_hash(edge: _Edge, tail_rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give the hash, shift and length [C] of: segment, first tail, segment, second tail, segment.

    `tail_rows` [2 C, 6] are the rows of each hypothesis' two tails in the table of items.
    """
    columns = tail_rows.view(-1, 2 * _ITEM_COLUMNS).unbind(1)
    first = _Item._make(columns[:_ITEM_COLUMNS])
    second = _Item._make(columns[_ITEM_COLUMNS:])
    string_hash = edge.before_hash
    shift = edge.before_shift
    for next_hash, next_shift in (
        (first.hash, first.shift),
        (edge.between_hash, edge.between_shift),
        (second.hash, second.shift),
        (edge.after_hash, edge.after_shift),
    ):
        string_hash = next_hash.addcmul(string_hash, next_shift)  # hash * next_shift + next_hash
        shift = shift * next_shift
    return string_hash, shift, edge.length + first.length + second.length


def _read_out(
    root_items: Tensor, pointers: Tensor, segments: Ragged
) -> tuple[Ragged, Tensor, Tensor]:
    """Spell the roots' items. Also give the derivation [U] and the edge [U] of each use of an edge.

    `pointers` [items, 4] has each item's length, its edge, and the items of its two tails.
    """
    # Where the five parts of each item start, counted from the start of the item.
    length, edge_of_item, first_tail, second_tail = pointers.T.contiguous()
    before_length, between_length, _ = take(segments.lengths.view(-1, 3), edge_of_item).unbind(1)
    between_start = before_length + take(length, first_tail)
    second_tail_start = between_start + between_length
    after_start = second_tail_start + take(length, second_tail)
    tail_items = torch.stack([first_tail, second_tail], 1)
    tail_starts = torch.stack([before_length, second_tail_start], 1)
    segment_starts = torch.stack([torch.zeros_like(between_start), between_start, after_start], 1)

    offsets = offsets_of(take(length, root_items))  # the outputs stand end to end
    item, derivation, start = _walk_down(root_items, offsets, tail_items, tail_starts)

    edge = take(edge_of_item, item)
    words = segments[_segment_rows(edge)]  # [3 U] rows
    segment_start = (take(segment_starts, item) + start[:, None]).view(-1)
    place = take(segment_start, words.owner) + words.rank
    tokens = torch.empty_like(words.values).index_copy_(0, place, words.values)
    return Ragged(tokens, offsets), derivation, edge


def _walk_down(
    root_items: Tensor, offsets: Tensor, tail_items: Tensor, tail_starts: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Follow the pointers from the roots, one generation of tails at a time.

    For each item on the way, give that item, its derivation, and where it starts in the outputs.
    """
    # A place packs the derivation with the start, so that one operator moves both.
    item = root_items
    place = pack(positions(len(item), item), offsets[:-1])
    items = [item]
    places = [place]
    while len(item):
        tails = take(tail_items, item).view(-1)
        tail_places = take(tail_starts, item).add_(place[:, None]).view(-1)
        present = where_true(tails)  # item 0 is a missing tail
        item = take(tails, present)
        place = take(tail_places, present)
        items.append(item)
        places.append(place)
    derivation, start = unpack(torch.cat(places))
    return torch.cat(items), derivation, start
