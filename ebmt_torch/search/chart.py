"""The forest of a synchronous grammar: a CKY chart, glued together from left to right.

An *option* is a rule at one place in the input: it has a span, up to two gaps within that span, and
a *label*, which holds its target words and its features. Each span that an option covers becomes a
node. Each option becomes an edge, which builds that node (its *head*) from the nodes of its gaps
(its *tails*). Glue edges then join spans into longer and longer prefixes of the sentence. A node's
*level* says when the search can fill it: narrow spans come first, and the root last.

For "je ne mange pas", with the options "je -> I", "mange -> eat" and "ne X pas -> do not X":

    span[0, 1] = I             prefix[1] = prefix[0] span[0, 1] = <s> I
    span[2, 3] = eat           prefix[4] = prefix[1] span[1, 4] = <s> I do not eat
    span[1, 4] = do not eat    root      = prefix[4] </s>

A span may have several nodes, one for each *kind*, or nonterminal symbol. The usual kind is PHRASE,
which one option builds. PHRASES is a row of those, so that several phrases can fill one gap.

Shapes: B inputs, O options and N nodes of spans. The inputs are a `Ragged`, which has the words of
the whole batch end to end. A *token* is an index into those; its `owner` is its sentence, and its
`rank` is its position there. `take(a, i)` is `a[i]`, and `expand([2, 1])` gives the owners
[0, 0, 1] and ranks [0, 1, 0].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, expand, positions, take, where_true
from ebmt_torch.ops.segments import group
from ebmt_torch.search.forest import NO_TAIL, Forest, ForestBuilder, Labels
from ebmt_torch.search.options import LEVELS_PER_WIDTH, PHRASE, PHRASES, Options
from ebmt_torch.text.vocabulary import BOS, EOS, NONTERMINAL


class _SpanNodes(NamedTuple):
    """The nodes for the spans that options cover."""

    of_option: Tensor  # [O, 3]: the node of each option's span and of its two gaps, or NO_TAIL
    first_token: Tensor  # [N]
    width: Tensor  # [N]
    kind: Tensor  # [N]: its nonterminal symbol, such as PHRASE


def build_chart(inputs: Ragged, options: Options) -> Forest:
    """Build a forest with a node for each covered span, for each prefix, and for each input.

    Its edges follow this grammar:

    span[i, j]  -> an option, with span nodes or rows of them in its gaps
    prefix[0]   -> <s>
    prefix[j]   -> prefix[i] span[i, j]
    root        -> prefix[length] </s>
    """
    options = _with_rows_of_phrases(inputs, options)
    spans = _span_nodes(inputs, options)
    builder, empty_prefix, roots = _add_nodes(inputs, spans)

    # An option is of no use if it has a gap that no other option covers.
    head, first, second = spans.of_option.T
    has_gap = options.spans[:, 1:, 1] > 0  # [O, 2]; a missing gap is the span (0, 0)
    fillable = where_true(((first >= 0) == has_gap[:, 0]) & ((second >= 0) == has_gap[:, 1]))
    label = builder.add_labels(options.labels) + options.label
    builder.add_edges(
        take(label, fillable), take(head, fillable), take(first, fillable), take(second, fillable)
    )

    def one_label(output: list[int], **features: Tensor | float) -> Labels:
        return Labels.of(Ragged.from_lists([output], roots.device), **features)

    phrase = where_true(spans.kind == PHRASE)
    prefix_before_token = take(empty_prefix, inputs.owner) + inputs.rank
    prefix_before = take(prefix_before_token, take(spans.first_token, phrase))
    prefix_after = prefix_before + take(spans.width, phrase)
    builder.add(one_label([BOS]), empty_prefix)
    builder.add(one_label([NONTERMINAL, NONTERMINAL], glue=1), prefix_after, prefix_before, phrase)
    builder.add(one_label([NONTERMINAL, EOS]), roots, empty_prefix + inputs.lengths)
    return builder.build()


def _add_nodes(inputs: Ragged, spans: _SpanNodes) -> tuple[ForestBuilder, Tensor, Tensor]:
    """Start a forest whose nodes are the spans, then the prefixes, and then the roots.

    Also give each input's empty prefix [B] and its root [B]. The longer prefixes follow the empty.
    """
    span_count = len(spans.first_token)
    prefix_sentence, prefix_length = expand(inputs.lengths + 1)
    sentences = positions(len(inputs), prefix_sentence)
    empty_prefix = span_count + inputs.offsets[:-1] + sentences
    roots = span_count + len(prefix_sentence) + sentences

    # With 8 levels to a width, the kinds -3 to 2 keep their number, and so their order.
    half = LEVELS_PER_WIDTH // 2
    sublevel = (spans.kind + half) % LEVELS_PER_WIDTH - half  # orders the kinds of one width
    span_level = LEVELS_PER_WIDTH * spans.width + sublevel
    prefix_level = LEVELS_PER_WIDTH * (prefix_length + 1)
    root_level = LEVELS_PER_WIDTH * (inputs.lengths + 2)
    builder = ForestBuilder(
        level=torch.cat([span_level, prefix_level, root_level]),
        sentence=torch.cat([take(inputs.owner, spans.first_token), prefix_sentence, sentences]),
        roots=roots,
    )
    return builder, empty_prefix, roots


def _span_nodes(inputs: Ragged, options: Options) -> _SpanNodes:
    """Number the pairs of a span and a kind that some option builds.

    This needs no sort. A table has a slot for every possible span as a PHRASE, and another for it
    as PHRASES. Each option marks its slot, and the marked slots become the nodes.
    """
    # A span's code is first token * widths + width.
    widths = int(inputs.lengths.max()) + 1
    start, end = options.spans.unbind(2)  # [O, 3]
    sentence_start = take(inputs.offsets, options.sentence)[:, None]
    slot = ((sentence_start + start) * widths + end - start).view(-1)  # [3 O]
    code_count = len(inputs.values) * widths
    code_of_slot = positions(2 * code_count, slot) % code_count
    kind_of_slot = torch.where(positions(2 * code_count, slot) < code_count, PHRASE, PHRASES)

    if options.kinds is not None:  # otherwise all are PHRASE
        kinds = options.kinds.view(-1)
        slot += (kinds == PHRASES) * code_count  # into the second half of the table
        # The other kinds are rare, so they get slots at the end only where they are used.
        rare = where_true((kinds != PHRASE) & (kinds != PHRASES))
        if len(rare):
            rare_code = take(slot, rare)
            rare_kind = take(kinds, rare)
            # `group` gives one entry of each distinct key, and each entry's number among those.
            distinct, number = group(hash_columns(rare_code, rare_kind))
            slot.index_copy_(0, rare, 2 * code_count + number)
            code_of_slot = torch.cat([code_of_slot, take(rare_code, distinct)])
            kind_of_slot = torch.cat([kind_of_slot, take(rare_kind, distinct)])

    is_built = torch.zeros_like(code_of_slot, dtype=torch.bool)
    is_built.index_fill_(0, slot[::3], True)  # the options' own spans, and not their gaps
    built = where_true(is_built)
    node_of_slot = torch.full_like(code_of_slot, NO_TAIL)
    node_of_slot.index_copy_(0, built, positions(len(built), built))
    code = take(code_of_slot, built)
    del code_of_slot, is_built  # they are large
    return _SpanNodes(
        of_option=take(node_of_slot, slot).view(-1, 3),
        first_token=code // widths,
        width=code % widths,
        kind=take(kind_of_slot, built),
    )


def sequences(regions: Tensor, part: int, whole: int, feature: str) -> Options:
    """Make options that cover each region (sentence, start, end) by a row of nodes of kind `part`.

    The row is a node of kind `whole`. It grows to the right, and `feature` counts its joins:

    whole[i, j] -> part[i, j]
    whole[i, j] -> whole[i, k] part[k, j]
    """
    # Every prefix of a region is such a row. Regions with the same start share their prefixes.
    region, later_words = expand(regions[:, 2] - regions[:, 1])
    sentence, start, _ = take(regions, region).unbind(1)
    prefixes = torch.stack([sentence, start, start + later_words + 1], 1)
    distinct, _ = group(hash_columns(sentence, start, later_words))
    prefixes = take(prefixes, distinct)

    # An option for each place where the last part of a prefix can start.
    prefix, words_before = expand(prefixes[:, 2] - prefixes[:, 1])
    sentence, start, end = take(prefixes, prefix).unbind(1)
    is_join = words_before > 0
    split = start + words_before
    first_gap = [start, torch.where(is_join, split, end)]
    second_gap = [split * is_join, end * is_join]  # (0, 0) if there is none
    spans = torch.stack([start, end, *first_gap, *second_gap], 1)

    # Row 0 of these two tables is for a part alone, and row 1 for a join.
    kind_table = start.new_tensor([[whole, part, PHRASE], [whole, whole, part]])
    outputs = Ragged.from_lists([[NONTERMINAL], [NONTERMINAL, NONTERMINAL]], start.device)
    labels = Labels.of(outputs, **{feature: positions(2, start)})
    label = is_join.long()
    return Options(sentence, spans.view(-1, 3, 2), label, labels, take(kind_table, label))


def _with_rows_of_phrases(inputs: Ragged, options: Options) -> Options:
    """Add the glue options that can build each gap of the kind PHRASES."""
    if options.kinds is None:
        return options
    gap_start, gap_end = options.spans[:, 1:].unbind(2)  # [O, 2]
    first_token = gap_start + take(inputs.offsets, options.sentence)[:, None]
    row_end = gap_end * (options.kinds[:, 1:] == PHRASES)  # 0 for a gap of another kind
    # Of the gaps that start at one token, the longest has all the others as its prefixes.
    furthest_end = torch.zeros_like(inputs.values)
    furthest_end.scatter_reduce_(0, first_token.view(-1), row_end.view(-1), "amax")
    regions = torch.stack([inputs.owner, inputs.rank, furthest_end], 1)
    regions = take(regions, where_true(furthest_end))
    return Options.cat([options, sequences(regions, PHRASE, PHRASES, "glue")])
