"""Turning the matches of a rule table into translation options.

A *pattern* is the source side of some rules: a row of symbols, each a word or a gap. A *match* is
a place in an input where a pattern fits. Each rule of that pattern gives one *option* there, which
is a span of the input with a *label*: the target words to write, and the values of the features.

Take the pattern "of X" with two rules, which matches three places in a sentence. That makes six
options, but only two labels, since a rule writes the same words at each place. So the matches are
first put in groups. Labels are made for one match of each group, and the others point to those.

A *literal* is a number, a URL or the like, which a rule copies from the input. The inputs and the
rules' outputs are each a `Ragged`: rows end to end in `values`, where `owner` gives a value's row.

Shapes: M matches of up to S symbols, G groups, R labels and O options. `take(a, i)` is `a[i]`.
`expand(counts)` stands for two nested loops: for [2, 1] it gives [0, 0, 1] and the ranks [0, 1, 0].
"""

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

# In the table of `_spans`, symbol k has this column plus k. So -1, for no gap, has the one before.
_FIRST_SYMBOL = 2


def rule_options(
    inputs: Ragged, matches: Matches, table: RuleTable, more_names: tuple[str, ...] = ()
) -> Options:
    """Make an option for each rule at each match.

    `more_names` are the names of the table's features that come after RULE_FEATURES.
    """
    options, _ = numbered_rule_options(inputs, matches, table, more_names)
    return options


def numbered_rule_options(
    inputs: Ragged, matches: Matches, table: RuleTable, more_names: tuple[str, ...] = ()
) -> tuple[Options, Tensor]:
    """Make the same options as `rule_options`, and also give each label's row in the table [R]."""
    symbol_starts = matches.bounds[:, :-1]  # [M, S]
    symbol_words = _words_at(inputs, matches.sentence, symbol_starts)  # [M, S]
    first_match_of_group, group_of_match = _group_matches(matches, symbol_starts, symbol_words)

    # A label for each group and each rule of its pattern. A pattern's rules stand together.
    rule_counts = table.rule_counts(take(matches.pattern, first_match_of_group))  # [G]
    group_of_label, rank = expand(rule_counts)  # [R]
    match_of_label = take(first_match_of_group, group_of_label)
    rule = take(table.offsets, take(matches.pattern, match_of_label)) + rank
    outputs, gap_symbols = _fill_in(table.outputs[rule], match_of_label, matches, symbol_words)
    labels = _make_labels(table, rule, outputs, gap_symbols, RULE_FEATURES + more_names)

    # An option for each match and each label of its group.
    match_of_option, rank = expand(take(rule_counts, group_of_match))  # [O]
    first_label_of_group = offsets_of(rule_counts)
    label_of_option = take(first_label_of_group, take(group_of_match, match_of_option)) + rank
    spans = _spans(matches.bounds, match_of_option, gap_symbols, label_of_option)
    sentence = take(matches.sentence, match_of_option)
    return Options(sentence, spans, label_of_option, labels), rule


def _words_at(inputs: Ragged, sentence: Tensor, symbol_starts: Tensor) -> Tensor:
    """Give the input word at which each symbol starts [M, S]."""
    token = take(inputs.offsets, sentence)[:, None] + symbol_starts
    # A short pattern is padded with empty symbols, which may start just past the last word.
    token = token.clamp(max=len(inputs.values) - 1)
    return take(inputs.values, token.view(-1)).view_as(token)


def _group_matches(
    matches: Matches, symbol_starts: Tensor, symbol_words: Tensor
) -> tuple[Tensor, Tensor]:
    """Group the matches that can share labels. Give each group's first [G], and each one's group.

    Those are the matches of one pattern in one sentence. But a literal, such as a number, is
    copied from its position in the input, so they must also have their literals at the same places.
    """
    is_symbol = matches.bounds.diff() > 0  # [M, S]; false for padding
    is_copied = is_literal(symbol_words) & ~matches.is_gap & is_symbol
    copied_positions = (symbol_starts + 1) * is_copied  # from 1, so that 0 can mean no copy
    return group(hash_columns(matches.sentence, matches.pattern, *copied_positions.T))


def _fill_in(
    outputs: Ragged, match_of_label: Tensor, matches: Matches, symbol_words: Tensor
) -> tuple[Ragged, Tensor]:
    """Replace the references in the rules' outputs by what they refer to.

    In the table, the negative token -1 - k refers to symbol k of the pattern. It becomes
    NONTERMINAL if that symbol is a gap, and else a copy of the literal that the input has there.

    The second result [R, 2] says which symbol fills each label's first and second nonterminal.
    It is -1 where there is none.
    """
    references = where_true(outputs.values < 0)
    label = take(outputs.owner, references)
    symbol = -1 - take(outputs.values, references)
    match = take(match_of_label, label)
    is_gap = cells(matches.is_gap, match, symbol)  # matches.is_gap[match, symbol]
    tokens = copy_tokens(cells(matches.bounds, match, symbol), cells(symbol_words, match, symbol))
    tokens = tokens.masked_fill(is_gap, NONTERMINAL)
    outputs = outputs.with_values(outputs.values.index_copy(0, references, tokens))

    nonterminals = where_true(is_gap)
    label = take(label, nonterminals)
    symbol = take(symbol, nonterminals)
    is_second = ~run_starts(label)  # the nonterminal before it belongs to the same label
    gap_symbols = match_of_label.new_full((len(match_of_label), 2), -1)
    gap_symbols[label, is_second.long()] = symbol
    return outputs, gap_symbols


def _make_labels(
    table: RuleTable, rule: Tensor, outputs: Ragged, gap_symbols: Tensor, names: tuple[str, ...]
) -> Labels:
    """Give each output its rule's features from the table, and those that count rules and gaps."""
    gap_features: dict[str, Tensor] = {}
    if table.config.max_gaps:
        first, second = gap_symbols.T
        gap_features["gaps"] = (first >= 0).long() + (second >= 0)
        gap_features["swaps"] = (second >= 0) & (second < first)
    features = take(table.features, rule).float()
    features = pad(features, (0, len(names) - features.shape[1]))  # 0 for those that it lacks
    return Labels(outputs, features, names).with_features(rules=1, **gap_features)


def _spans(bounds: Tensor, match: Tensor, gap_symbols: Tensor, label: Tensor) -> Tensor:
    """Give the start and end of each option and of its two gaps [O, 3, 2]; (0, 0) for no gap.

    Symbol k of a match covers bounds[k]:bounds[k + 1]. `match` and `label` [O] are the options'.
    """
    # A table of spans with a row for each match: the whole, then (0, 0), then each symbol.
    bounds = bounds.int()
    zeros = torch.zeros_like(bounds[:, :1])
    starts = torch.cat([bounds[:, :1], zeros, bounds[:, :-1]], 1)  # [M, 2 + S]
    ends = torch.cat([bounds[:, -1:], zeros, bounds[:, 1:]], 1)
    # Gathering short rows is slow, so each pair of int32 is read as one int64.
    table = torch.stack([starts, ends], 2).flatten().view(torch.long)

    row_start = match * starts.shape[1]  # [O], in the flattened table
    indices = [row_start]
    for column_of_label in (gap_symbols + _FIRST_SYMBOL).T.contiguous():  # first gap, then second
        indices.append(row_start + take(column_of_label, label))
    spans = torch.stack([take(table, index) for index in indices], 1)  # [O, 3]
    return spans.view(torch.int32).view(-1, 3, 2).long()
