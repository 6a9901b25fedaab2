"""Finding the unary edges that only hand a node's translations on.

The search fills a forest's nodes level by level, and each level costs time. An edge builds its
*head* node from its *tail* nodes, so the head usually stands on a higher level. But if an edge has
one tail and adds neither words nor features, its head can be filled together with that tail.

A CKY chart has many such edges: each says that one phrase also counts as a row of phrases over the
same span. They would double the number of levels, up to the width of the longest rule.

Such an edge is called *blank* here. An edge's *label* holds its features and its output, which has
a placeholder token, or nonterminal, for each tail. Shapes: E edges, of which U are blank.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.ops.ragged import count_each, take, take_columns, where_true
from ebmt_torch.search.forest import Forest


def free_unary_edges(forest: Forest, edges: Tensor) -> Tensor:
    """Give those of the `edges` whose head can be built at the level of their only tail.

    No node is on two of the edges that are given.
    """
    graph = forest.graph
    labels = forest.labels
    head = take(graph.head, edges)  # [E]
    tails = take_columns(graph.tail_slots, edges)  # [2, E]; a missing one is the number of nodes
    level = pad(graph.level, (0, 1), value=-1)  # so a missing tail has the level -1

    # A blank edge writes one token and has a tail. That token is then the tail's nonterminal.
    is_blank_label = (labels.outputs.lengths == 1) & ~labels.features.any(1)
    has_tail = tails[0] < len(graph.level)
    is_blank = take(is_blank_label, take(forest.label, edges)) & has_tail
    blank = where_true(is_blank)  # [U]
    ends = torch.stack([take(head, blank), take(tails[0], blank)])  # [2, U]: its head and tail

    # Neither end may be a root, or be on another blank edge.
    uses = count_each(torch.cat([ends.view(-1), graph.roots]), len(level))  # by node
    is_alone = take(uses, ends.view(-1)).view(2, -1).amax(0) == 1

    # The head's other edges must have their tails below the level that it moves down to.
    tail_level = take(level, tails.view(-1)).view(2, -1).amax(0)  # [E]: of the higher tail
    tail_level.masked_fill_(is_blank, -1)
    highest_tail = torch.full_like(level, -1).scatter_reduce_(0, head, tail_level, "amax")
    can_move_down = take(highest_tail, ends[0]) < take(level, ends[1])
    return take(edges, take(blank, where_true(is_alone & can_move_down)))
