"""The forest of a synchronous grammar: a CKY chart, glued together from left to right."""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import Ragged, expand, positions, take
from ebmt_torch.search.forest import HOLE, NO_TAIL, Forest, ForestBuilder, Labels
from ebmt_torch.search.options import Options
from ebmt_torch.text.vocabulary import BOS, EOS


def build_chart(inputs: Ragged, options: Options) -> Forest:
    """A node for each span that an option covers, for each prefix, and for each whole input.

    span[i, j]  -> an option, with span nodes in its gaps
    prefix[0]   -> <s>
    prefix[j]   -> prefix[i] span[i, j]
    root        -> prefix[length] </s>
    """
    longest = int(inputs.lengths.max()) + 1
    start, end = options.spans.unbind(2)  # [O, 3]
    keys = (take(inputs.offsets, options.sentence)[:, None] + start) * longest + end - start
    spans = keys[:, 0].unique()
    node_of = keys.new_full((len(inputs.values) * longest,), NO_TAIL)
    node_of[spans] = positions(len(spans), spans)
    head, first, second = take(node_of, keys.flatten()).view(-1, 3).T
    token, width = spans // longest, spans % longest

    owner, length = expand(inputs.lengths + 1)
    numbers = positions(len(inputs), owner)
    empty_prefix = len(spans) + inputs.offsets[:-1] + numbers
    roots = len(spans) + len(owner) + numbers
    builder = ForestBuilder(
        level=torch.cat([width, length + 1, inputs.lengths + 2]),
        sentence=torch.cat([inputs.owner[token], owner, numbers]),
        roots=roots,
    )
    gaps = end[:, 1:] > 0
    fillable = ((first >= 0) == gaps[:, 0]) & ((second >= 0) == gaps[:, 1])
    label = builder.add_labels(options.labels) + options.label
    builder.add_edges(*torch.stack([label, head, first, second])[:, fillable])

    def fixed(*output: int, **features: Tensor | float) -> Labels:
        return Labels.of(Ragged.from_lists([output], owner.device), **features)

    before = empty_prefix[inputs.owner[token]] + inputs.rank[token]
    builder.add(fixed(BOS), empty_prefix)
    builder.add(fixed(HOLE, HOLE, glue=1), before + width, before, positions(len(spans), spans))
    builder.add(fixed(HOLE, EOS), roots, empty_prefix + inputs.lengths)
    return builder.build()
