"""The forest of a synchronous grammar: a CKY chart, glued together from left to right."""

from dataclasses import replace

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, expand, positions, take, where_true
from ebmt_torch.ops.segments import group
from ebmt_torch.search.forest import HOLE, NO_TAIL, Forest, ForestBuilder, Labels
from ebmt_torch.search.options import PHRASE, PHRASES, TIERS, Options
from ebmt_torch.text.vocabulary import BOS, EOS


def build_chart(inputs: Ragged, options: Options) -> Forest:
    """A node for each span that an option covers, for each prefix, and for each whole input.

    span[i, j]  -> an option, with span nodes in its gaps
    prefix[0]   -> <s>
    prefix[j]   -> prefix[i] span[i, j]
    root        -> prefix[length] </s>
    """
    nodes, token, width, kind = _span_nodes(inputs, options)
    head, first, second = nodes.T

    owner, length = expand(inputs.lengths + 1)
    numbers = positions(len(inputs), owner)
    empty_prefix = len(token) + inputs.offsets[:-1] + numbers
    roots = len(token) + len(owner) + numbers
    tier = (kind + TIERS // 2) % TIERS - TIERS // 2
    builder = ForestBuilder(
        level=torch.cat([TIERS * width + tier, TIERS * (length + 1), TIERS * (inputs.lengths + 2)]),
        sentence=torch.cat([inputs.owner[token], owner, numbers]),
        roots=roots,
    )
    gaps = options.spans[:, 1:, 1] > 0
    fillable = where_true(((first >= 0) == gaps[:, 0]) & ((second >= 0) == gaps[:, 1]))
    label = builder.add_labels(options.labels) + options.label
    builder.add_edges(*(take(column, fillable) for column in (label, head, first, second)))

    def fixed(*output: int, **features: Tensor | float) -> Labels:
        return Labels.of(Ragged.from_lists([output], owner.device), **features)

    phrase = where_true(kind == PHRASE)
    before = empty_prefix[inputs.owner[token[phrase]]] + inputs.rank[token[phrase]]
    builder.add(fixed(BOS), empty_prefix)
    builder.add(fixed(HOLE, HOLE, glue=1), before + width[phrase], before, phrase)
    builder.add(fixed(HOLE, EOS), roots, empty_prefix + inputs.lengths)
    return builder.build()


def _span_nodes(inputs: Ragged, options: Options) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each option's three nodes [O, 3], and each node's first token, width and kind."""
    longest = int(inputs.lengths.max()) + 1
    start, end = options.spans.unbind(2)  # [O, 3]
    keys = (take(inputs.offsets, options.sentence)[:, None] + start) * longest + end - start
    spans = positions(len(inputs.values) * longest, keys)
    kinds = torch.full_like(spans, PHRASE)
    if options.kinds is not None:  # the other kinds are numbered after all the phrases
        other = options.kinds != PHRASE
        span, kind = keys[other], options.kinds[other]
        first, member = group(hash_columns(span, kind))
        keys[other] = len(spans) + member
        spans, kinds = torch.cat([spans, span[first]]), torch.cat([kinds, kind[first]])
    used = where_true(torch.bincount(keys[:, 0]) > 0)
    node_of = torch.full_like(spans, NO_TAIL).index_copy_(0, used, positions(len(used), used))
    nodes = take(node_of, keys.flatten()).view(-1, 3)
    return nodes, spans[used] // longest, spans[used] % longest, kinds[used]


def sequences(regions: Tensor, part: int, whole: int, feature: str) -> Options:
    """Options that cover each region (sentence, start, end) by a row of nodes of kind `part`.

    whole[i, j] -> part[i, j]  or  whole[i, k] part[k, j], which `feature` counts
    """
    region, extra = expand(regions[:, 2] - regions[:, 1])
    prefixes = torch.stack([regions[region, 0], regions[region, 1], regions[region, 1] + extra + 1])
    prefixes = prefixes[:, group(hash_columns(*prefixes))[0]]
    row, before = expand(prefixes[2] - prefixes[1])
    (sentence, start, end), joins = prefixes[:, row], before > 0
    split = start + before
    spans = torch.stack(
        [start, end, start, torch.where(joins, split, end), split * joins, end * joins], 1
    )
    kinds = start.new_tensor([[whole, part, PHRASE], [whole, whole, part]])[joins.long()]
    outputs = Ragged.from_lists([[HOLE], [HOLE, HOLE]], start.device)
    labels = Labels.of(outputs, **{feature: positions(2, start)})
    return Options(sentence, spans.view(-1, 3, 2), joins.long(), labels, kinds)


def with_loose_gaps(options: Options) -> Options:
    """The same options, but any row of phrases may fill a gap, and not just one rule."""
    filled = options.spans[:, :, 1] > 0
    filled[:, 0] = False
    option, gap = filled.nonzero().T
    regions = torch.cat([options.sentence[option, None], options.spans[option, gap]], 1)
    loose = replace(options, kinds=torch.where(filled, PHRASES, PHRASE))
    return Options.cat([loose, sequences(regions, PHRASE, PHRASES, "glue")])
