"""The options that a table of rules gives for a batch."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.rules import RULE_FEATURES, Matches, RuleTable
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, cells, expand, offsets_of, take, where_true
from ebmt_torch.ops.segments import group, run_starts
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options, copy_tokens
from ebmt_torch.text.vocabulary import NONTERMINAL, is_literal


def rule_options(
    inputs: Ragged, matches: Matches, table: RuleTable, more_names: tuple[str, ...] = ()
) -> Options:
    """`more_names` name the table's features after RULE_FEATURES."""
    return numbered_rule_options(inputs, matches, table, more_names)[0]


def numbered_rule_options(
    inputs: Ragged, matches: Matches, table: RuleTable, more_names: tuple[str, ...] = ()
) -> tuple[Options, Tensor]:
    """Also the table's row for each label."""
    # Matches of one pattern in one sentence share labels, unless they copy different literals.
    starts = matches.bounds[:, :-1]
    token = (take(inputs.offsets, matches.sentence)[:, None] + starts).clamp(
        max=len(inputs.values) - 1
    )
    words = take(inputs.values, token.view(-1)).view_as(token)
    copies = is_literal(words) & ~matches.is_gap & (matches.bounds.diff() > 0)
    key = hash_columns(matches.sentence, matches.pattern, *((starts + 1) * copies).T)
    shown, member = group(key)

    counts = table.rule_counts(take(matches.pattern, shown))
    instance, rank = expand(counts)
    match = take(shown, instance)
    rule = take(table.offsets, take(matches.pattern, match)) + rank
    outputs, gap_symbols = _filled_in(table.outputs[rule], match, matches, words)
    shapes: dict[str, Tensor] = {}
    if table.config.max_gaps:
        first, second = gap_symbols.T
        shapes["gaps"] = (first >= 0).long() + (second >= 0)
        shapes["swaps"] = (second >= 0) & (second < first)
    names = RULE_FEATURES + more_names
    features = take(table.features, rule).float()
    labels = Labels(outputs, pad(features, (0, len(names) - features.shape[1])), names)
    labels = labels.with_features(rules=1, **shapes)

    match, rank = expand(take(counts, member))
    label = take(offsets_of(counts), take(member, match)) + rank
    spans = _spans(matches.bounds, match, gap_symbols, label)
    return Options(take(matches.sentence, match), spans, label, labels), rule


def _filled_in(
    outputs: Ragged, match: Tensor, matches: Matches, words: Tensor
) -> tuple[Ragged, Tensor]:
    """Rules' outputs for the `match` of each: with copies of its literals, and with nonterminals.

    Also returns [R, 2]: the source symbol that fills each of those, in target order, or -1.
    """
    at = where_true(outputs.values < 0)
    label = take(outputs.owner, at)
    symbol = -1 - take(outputs.values, at)
    where = (take(match, label), symbol)
    is_gap = cells(matches.is_gap, *where)
    tokens = copy_tokens(cells(matches.bounds, *where), cells(words, *where)).masked_fill(
        is_gap, NONTERMINAL
    )
    outputs = outputs.with_values(outputs.values.index_copy(0, at, tokens))

    nonterminals = where_true(is_gap)
    label = take(label, nonterminals)
    symbol = take(symbol, nonterminals)
    gap_symbols = match.new_full((len(match), 2), -1)
    gap_symbols[label, (~run_starts(label)).long()] = symbol
    return outputs, gap_symbols


def _spans(bounds: Tensor, match: Tensor, gap_symbols: Tensor, label: Tensor) -> Tensor:
    """`Options.spans`. Each start and end travel as one int64, as gathering short rows is slow."""
    cuts = bounds.int()
    nothing = torch.zeros_like(cuts[:, :1])
    starts = torch.cat([cuts[:, :1], nothing, cuts[:, :-1]], 1)  # the whole, no gap, each symbol
    ends = torch.cat([cuts[:, -1:], nothing, cuts[:, 1:]], 1)
    table = torch.stack([starts, ends], 2).flatten().view(torch.long)
    row = match * starts.shape[1]
    places = [row, *(row + take(symbols, label) for symbols in (gap_symbols + 2).T.contiguous())]
    found = torch.stack([take(table, place) for place in places], 1)
    return found.view(torch.int32).view(-1, 3, 2).long()
