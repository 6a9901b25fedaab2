"""The forest of a synchronous grammar: a CKY chart, glued together from left to right."""

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, expand, positions, take, where_true
from ebmt_torch.ops.segments import group
from ebmt_torch.search.forest import NO_TAIL, Forest, ForestBuilder, Labels
from ebmt_torch.search.options import LEVELS_PER_WIDTH, PHRASE, PHRASES, Options
from ebmt_torch.text.vocabulary import BOS, EOS, NONTERMINAL


def build_chart(inputs: Ragged, options: Options) -> Forest:
    """A node for each span that an option covers, for each prefix, and for each whole input.

    span[i, j]  -> an option, with span nodes or rows of them in its gaps
    prefix[0]   -> <s>
    prefix[j]   -> prefix[i] span[i, j]
    root        -> prefix[length] </s>
    """
    options = _with_rows_of_phrases(inputs, options)
    nodes, token, width, kind = _span_nodes(inputs, options)
    head, first, second = nodes.T

    owner, length = expand(inputs.lengths + 1)
    numbers = positions(len(inputs), owner)
    empty_prefix = len(token) + inputs.offsets[:-1] + numbers
    roots = len(token) + len(owner) + numbers
    sublevel = (kind + LEVELS_PER_WIDTH // 2) % LEVELS_PER_WIDTH - LEVELS_PER_WIDTH // 2
    builder = ForestBuilder(
        level=torch.cat(
            [
                LEVELS_PER_WIDTH * width + sublevel,
                LEVELS_PER_WIDTH * (length + 1),
                LEVELS_PER_WIDTH * (inputs.lengths + 2),
            ]
        ),
        sentence=torch.cat([take(inputs.owner, token), owner, numbers]),
        roots=roots,
    )
    gaps = options.spans[:, 1:, 1] > 0
    fillable = where_true(((first >= 0) == gaps[:, 0]) & ((second >= 0) == gaps[:, 1]))
    label = builder.add_labels(options.labels) + options.label
    builder.add_edges(*(take(column, fillable) for column in (label, head, first, second)))

    def fixed(*output: int, **features: Tensor | float) -> Labels:
        return Labels.of(Ragged.from_lists([output], owner.device), **features)

    phrase = where_true(kind == PHRASE)
    before = take(take(empty_prefix, inputs.owner) + inputs.rank, take(token, phrase))
    builder.add(fixed(BOS), empty_prefix)
    builder.add(
        fixed(NONTERMINAL, NONTERMINAL, glue=1), before + take(width, phrase), before, phrase
    )
    builder.add(fixed(NONTERMINAL, EOS), roots, empty_prefix + inputs.lengths)
    return builder.build()


def _span_nodes(inputs: Ragged, options: Options) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each option's three nodes [O, 3], and each node's first token, width and kind."""
    longest = int(inputs.lengths.max()) + 1
    start, end = options.spans.unbind(2)  # [O, 3]
    keys = (take(inputs.offsets, options.sentence)[:, None] + start) * longest + end - start
    size = len(inputs.values) * longest
    spans = positions(2 * size, keys) % size
    kinds = torch.where(positions(2 * size, keys) < size, PHRASE, PHRASES)
    keys = keys.view(-1)
    if options.kinds is not None:  # the rare kinds are numbered after all spans of those two
        wanted = options.kinds.view(-1)
        keys.add_(wanted == PHRASES, alpha=size)
        if len(other := where_true((wanted != PHRASE) & (wanted != PHRASES))):
            span = take(keys, other)
            kind = take(wanted, other)
            first, member = group(hash_columns(span, kind))
            keys.index_copy_(0, other, 2 * size + member)
            spans = torch.cat([spans, take(span, first)])
            kinds = torch.cat([kinds, take(kind, first)])
    used = where_true(torch.zeros_like(spans, dtype=torch.bool).index_fill_(0, keys[::3], True))
    node_of = torch.full_like(spans, NO_TAIL).index_copy_(0, used, positions(len(used), used))
    spans = take(spans, used)
    return take(node_of, keys).view(-1, 3), spans // longest, spans % longest, take(kinds, used)


def sequences(regions: Tensor, part: int, whole: int, feature: str) -> Options:
    """Options that cover each region (sentence, start, end) by a row of nodes of kind `part`.

    whole[i, j] -> part[i, j]  or  whole[i, k] part[k, j], which `feature` counts
    """
    region, extra = expand(regions[:, 2] - regions[:, 1])
    sentence, start, _ = take(regions, region).unbind(1)
    prefixes = torch.stack([sentence, start, start + extra + 1], 1)
    prefixes = take(prefixes, group(hash_columns(sentence, start, extra))[0])
    row, before = expand(prefixes[:, 2] - prefixes[:, 1])
    (sentence, start, end) = take(prefixes, row).unbind(1)
    joins = before > 0
    split = start + before
    spans = torch.stack(
        [start, end, start, torch.where(joins, split, end), split * joins, end * joins], 1
    )
    kinds = take(start.new_tensor([[whole, part, PHRASE], [whole, whole, part]]), joins.long())
    outputs = Ragged.from_lists([[NONTERMINAL], [NONTERMINAL, NONTERMINAL]], start.device)
    labels = Labels.of(outputs, **{feature: positions(2, start)})
    return Options(sentence, spans.view(-1, 3, 2), joins.long(), labels, kinds)


def _with_rows_of_phrases(inputs: Ragged, options: Options) -> Options:
    """With the options that build each gap of the kind PHRASES."""
    if options.kinds is None:
        return options
    start, end = options.spans[:, 1:].unbind(2)
    token = start + take(inputs.offsets, options.sentence)[:, None]
    ends = end * (options.kinds[:, 1:] == PHRASES)
    furthest = torch.zeros_like(inputs.values).scatter_reduce_(
        0, token.view(-1), ends.view(-1), "amax"
    )
    regions = take(torch.stack([inputs.owner, inputs.rank, furthest], 1), where_true(furthest))
    return Options.cat([options, sequences(regions, PHRASE, PHRASES, "glue")])
