"""Unary edges that only hand a node's translations on, and so need no level of their own.

A chart has one for each span, from its phrase to its row of phrases. Those would double the levels
up to the longest rule.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.ragged import take, take_columns, tally_of, where_true
from ebmt_torch.search.forest import Forest


def free_unary_edges(forest: Forest, edges: Tensor) -> Tensor:
    """Those of these edges whose head can be built at the level of their tail.

    No node is on two of them.
    """
    graph = forest.graph
    labels = forest.labels
    is_blank = (labels.outputs.lengths == 1) & ~labels.features.any(1)
    head = take(graph.head, edges)
    tails = take_columns(graph.tail_slots, edges)
    is_free = take(is_blank, take(forest.label, edges)) & (tails[0] < len(graph.level))
    free = where_true(is_free)
    level = pad(graph.level, (0, 1), value=-1)
    ends = torch.stack([take(head, free), take(tails[0], free)])
    uses = tally_of(torch.cat([ends.view(-1), graph.roots]), len(level))
    below = take(level, tails.view(-1)).view(2, -1).amax(0).masked_fill_(is_free, -1)
    highest = torch.full_like(level, -1).scatter_reduce_(0, head, below, "amax")
    is_alone = take(uses, ends.view(-1)).view(2, -1).amax(0) == 1
    fits = is_alone & (take(highest, ends[0]) < take(level, ends[1]))
    return take(edges, take(free, where_true(fits)))
