"""Rules cut from the nearest examples at translation time, up to whole-sentence templates.

An *example* is a stored sentence pair that is similar to the input. An edit alignment divides its
source into *blocks* of words that the input has too, and the mismatches between them. A rule is a
*phrase pair* of the example (a source span with the target span that it links to) in which gaps
cover every mismatch. So each run of its words lies within one block. For the input "we need more
tea today" and the example "we need coffee today", the blocks are "we need" and "today", and one of
the rules is "need X today".

All of this is read from the table `place` [P, J + 2], for P pairs of an input and an example of up
to J words. Column j + 1 has the input position of the example's word j, or -2 if the input lacks
it. The columns before and after the words stand for the sentence's edges, which always match:

    example   (edge)   we   need   coffee   today   (edge)
    place     -1       0    1      -2       4       5

Each rule becomes an *option* for the search: a span of the input with its gaps, and a *label* that
has the target words and the features. A *literal*, such as a number, is copied from the input.

`take(a, i)` is `a[i]`, and `cells(a, i, j)` is `a[i, j]`. `expand(counts)` stands for two nested
loops: for [2, 1] it gives the rows [0, 0, 1] and the ranks [0, 1, 0].
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import SOURCE, TARGET, Occurrences, is_sound, phrase_pairs
from ebmt_torch.ops.hashing import hash_columns, hash_rows, pack
from ebmt_torch.ops.ragged import Ragged, cells, count_each, expand, positions, take, where_true
from ebmt_torch.ops.segments import best_per_key, top_per_segment
from ebmt_torch.retrieval.comparison import Comparison
from ebmt_torch.search.forest import Labels
from ebmt_torch.search.options import Options, copy_tokens
from ebmt_torch.text.vocabulary import NONTERMINAL, is_literal

_GAPS_PER_EXAMPLE = 12  # those that waste the fewest matching words are kept
_RULES_PER_GAP_SET = 6  # the longest are kept
_NO_MATCH = -2  # in `place`
_NO_GAP = -1  # in place of a phrase pair


class _Phrases(NamedTuple):
    """The N phrase pairs of the examples, sorted by example and by where their sources start."""

    pair: Tensor  # [N]: its row in `place`
    spans: Tensor  # [N, 2, 2]: (source, target) by (start, end)
    start: Tensor  # [N]: of its source
    end: Tensor  # [N]


class _Blocks(NamedTuple):
    """For each cell of `place`, the span of the example that its block covers."""

    start: Tensor  # [P, J + 2]
    end: Tensor  # [P, J + 2]


class _GapSets(NamedTuple):
    """Sets of one or two phrase pairs that may be a rule's gaps. For one, the two are equal."""

    first: Tensor
    last: Tensor


class _Rules(NamedTuple):
    """Rules, as numbers of phrase pairs."""

    phrases: Tensor  # [rules, 3]: the whole, and its two gaps or _NO_GAP
    group: Tensor  # [rules]: those of one group compete, and only the longest few are kept


def _blocks(place: Tensor) -> _Blocks:
    width = place.shape[1]
    column = positions(width, place).expand_as(place)
    # A word continues a block if it also follows its left neighbour in the input.
    continues = pad((place.diff() == 1) & (place[:, :-1] > _NO_MATCH), (1, 0))
    is_continued = continues.roll(-1, 1)
    first_column = column.masked_fill(continues, 0).cummax(1).values
    last_column = column.masked_fill(is_continued, width).flip(1).cummin(1).values.flip(1)
    # Word j has the column j + 1, so the last column is also the end of the span.
    return _Blocks(start=(first_column - 1).clamp(min=0), end=last_column)


def _gaps(place: Tensor, phrases: _Phrases, is_tight: Tensor) -> Tensor:
    """Choose the phrase pairs that may be gaps: they hold a mismatch, and lie between two matches.

    `is_tight` [N] says whether a pair's first and last target word have links.
    """
    pair, _, start, end = phrases
    before = cells(place, pair, start)  # the input position of the word before the phrase
    after = cells(place, pair, end + 1)
    matches_so_far = (place >= 0).cumsum(1)
    matches = cells(matches_so_far, pair, end) - cells(matches_so_far, pair, start)
    width = end - start
    input_width = after - before - 1
    has_mismatch = (matches < width) | (input_width != width)
    has_input_words = (before > _NO_MATCH) & (input_width > 0)
    usable = where_true(is_tight & has_mismatch & has_input_words)
    # A matching word inside a gap is wasted, as the rule could have translated it.
    best = top_per_segment(-take(matches, usable), take(pair, usable), _GAPS_PER_EXAMPLE)
    return take(usable, best).sort().values


def _gap_sets(gaps: Tensor, phrases: _Phrases, blocks: _Blocks) -> _GapSets:
    """List each gap alone, and each two gaps that have words of just one block between them."""
    pair = take(phrases.pair, gaps)
    keys = pack(pair, take(phrases.start, gaps))  # these are sorted
    # A second gap starts at least one word after the first, and at the latest where that word's
    # block ends.
    earliest_start = take(phrases.end, gaps) + 1
    latest_start = cells(blocks.end, pair, earliest_start)
    lowest = torch.searchsorted(keys, pack(pair, earliest_start))
    highest = torch.searchsorted(keys, pack(pair, latest_start), right=True)
    row, rank = expand((highest - lowest).clamp(min=0))
    first = take(gaps, row)
    second = take(gaps, take(lowest, row) + rank)

    # The two must not overlap in the target.
    target_spans = phrases.spans[:, TARGET]
    first_start, first_end = take(target_spans, first).unbind(1)
    second_start, second_end = take(target_spans, second).unbind(1)
    apart = where_true((first_end <= second_start) | (second_end <= first_start))
    return _GapSets(torch.cat([gaps, take(first, apart)]), torch.cat([gaps, take(second, apart)]))


def _rules_with_gaps(gap_sets: _GapSets, phrases: _Phrases, blocks: _Blocks) -> _Rules:
    """Find the phrase pairs around each set of gaps that reach no further than the next blocks."""
    pair = take(phrases.pair, gap_sets.first)
    gaps_start = take(phrases.start, gap_sets.first)
    gaps_end = take(phrases.end, gap_sets.last)
    earliest_start = cells(blocks.start, pair, gaps_start)  # of the block before the gaps
    latest_end = cells(blocks.end, pair, gaps_end + 1)  # of the block after them

    keys = pack(phrases.pair, phrases.start)  # these are sorted
    lowest = torch.searchsorted(keys, pack(pair, earliest_start))
    highest = torch.searchsorted(keys, pack(pair, gaps_start), right=True)
    gap_set, rank = expand(highest - lowest)
    whole = take(lowest, gap_set) + rank
    end = take(phrases.end, whole)
    fitting = where_true((end >= take(gaps_end, gap_set)) & (end <= take(latest_end, gap_set)))
    gap_set = take(gap_set, fitting)
    whole = take(whole, fitting)

    second = gap_sets.last.masked_fill(gap_sets.last == gap_sets.first, _NO_GAP)
    columns = [whole, take(gap_sets.first, gap_set), take(second, gap_set)]
    return _Rules(torch.stack(columns, 1), group=gap_set)


def _rules_without_gaps(
    place: Tensor, phrases: _Phrases, blocks: _Blocks, first_group: int
) -> _Rules:
    """Find the phrase pairs that lie within one block. Each block is a group."""
    pair = phrases.pair
    first_column = phrases.start + 1
    starts_in_block = cells(place, pair, first_column) >= 0
    ends_in_block = phrases.end <= cells(blocks.end, pair, first_column)
    whole = where_true(starts_in_block & ends_in_block)
    block_start = take(cells(blocks.start, pair, first_column), whole)
    group = first_group + take(pair, whole) * place.shape[1] + block_start
    return _Rules(pad(whole[:, None], (0, 2), value=_NO_GAP), group)


def _words_outside_gaps(widths: Tensor) -> Tensor:
    """`widths` [rules, 3] are those of each rule and of its two gaps."""
    return widths[:, 0] - widths[:, 1:].sum(1)


def _cut(comparison: Comparison) -> Occurrences:
    """Cut the longest few rules around each set of gaps, and within each block."""
    place = comparison.place
    examples = comparison.examples
    pair, spans, is_tight = phrase_pairs(examples, place.shape[1] - 2)
    start, end = spans[:, SOURCE].T
    phrases = _Phrases(pair, spans, start, end)
    blocks = _blocks(place)
    gap_sets = _gap_sets(_gaps(place, phrases, is_tight[:, TARGET]), phrases, blocks)
    with_gaps = _rules_with_gaps(gap_sets, phrases, blocks)
    without_gaps = _rules_without_gaps(place, phrases, blocks, first_group=len(gap_sets.first))
    rule_phrases = torch.cat([with_gaps.phrases, without_gaps.phrases])
    group = torch.cat([with_gaps.group, without_gaps.group])
    del with_gaps, without_gaps  # they are large

    # A first row of zeros is put before the spans, as those of _NO_GAP.
    rule_spans = take(pad(spans, (0, 0, 0, 0, 1, 0)), rule_phrases.view(-1) + 1).view(-1, 3, 2, 2)
    rules = Occurrences(take(pair, rule_phrases[:, 0]), rule_spans)
    words = _words_outside_gaps(rule_spans[:, :, SOURCE].diff()[:, :, 0])
    # A rule needs a linked word, and no literal that its other side lacks.
    usable = where_true(is_sound(examples, rules) & (words > 1))
    best = top_per_segment(take(words, usable), take(group, usable), _RULES_PER_GAP_SET)
    return rules[take(usable, best)]


def _input_spans(place: Tensor, rules: Occurrences) -> Tensor:
    """Give the spans of the input [rules, 3, 2] under each rule and its gaps, in source order."""
    start, end = rules.spans[:, :, SOURCE].unbind(2)  # [rules, 3], in the example
    # A gap covers all that the input has between the matching words on its two sides.
    pair = rules.pair[:, None]
    between = torch.stack([cells(place, pair, start) + 1, cells(place, pair, end + 1)], 2)
    exists = end > 0
    gaps = (between * exists[:, :, None])[:, 1:]  # [rules, 2, 2]

    # The whole runs from its first word or gap to its last.
    starts_with_gap = (start[:, 1] == start[:, 0]) & exists[:, 1]
    first_word = cells(place, rules.pair, start[:, 0] + 1)
    whole_start = torch.where(starts_with_gap, gaps[:, 0, 0], first_word)
    ends_with_gap = end[:, 1:].amax(1) == end[:, 0]
    last_word = cells(place, rules.pair, end[:, 0])
    whole_end = torch.where(ends_with_gap, gaps[:, :, 1].amax(1), last_word + 1)
    whole = torch.stack([whole_start, whole_end], 1)
    return torch.cat([whole[:, None], gaps], 1)


def _outputs(comparison: Comparison, rules: Occurrences) -> Ragged:
    """Give each rule's target side, with nonterminals, and with copies of the input's literals."""
    examples = comparison.examples
    symbols, gap_number = rules.symbols(TARGET)  # their positions; a word has the gap number 0
    pair = take(rules.pair, symbols.owner)
    token = take(examples.target.offsets, pair) + symbols.values
    words = take(examples.target.values, token)
    linked_position = take(examples.origins, token)  # in the example's source
    copies = copy_tokens(cells(comparison.place, pair, linked_position + 1), words)
    tokens = torch.where(is_literal(words), copies, words)
    return symbols.with_values(tokens.masked_fill(gap_number > 0, NONTERMINAL))


def example_options(comparison: Comparison, lexicon: Lexicon) -> Options:
    """Cut rules from the examples of a comparison, and give them as options for its inputs.

    A rule that several examples give takes its features from the nearest of them.
    """
    pairs = comparison.pairs
    examples = comparison.examples
    rules = _cut(comparison)
    spans = _input_spans(comparison.place, rules)
    outputs = _outputs(comparison, rules)

    # An option has its gaps in target order.
    target_start = rules.spans[:, 1:, TARGET, 0]
    has_second_gap = spans[:, 2, 1] > 0
    is_swapped = has_second_gap & (target_start[:, 1] < target_start[:, 0])
    swapped_spans = torch.cat([spans[:, :1], spans[:, 1:].flip(1)], 1)
    spans = torch.where(is_swapped[:, None, None], swapped_spans, spans)

    # Rules with the same spans and the same output are one option.
    sentence = take(pairs.sentence, rules.pair)
    similarity = take(pairs.similarity, rules.pair)
    keys = hash_columns(sentence, hash_rows(outputs), *spans.flatten(1).T)
    best, option_of_rule = best_per_key(similarity, keys)
    support = count_each(option_of_rule, len(best))  # how many rules give each
    best, order = best.sort()  # the order of keys would make ties depend on the batch
    rules = rules[best]
    spans = take(spans, best)
    sentence = take(sentence, best)
    similarity = take(similarity, best)

    source_log_probs, target_log_probs = lexicon.token_weights(examples)
    widths = spans.diff()[:, :, 0]
    words = _words_outside_gaps(widths)
    labels = Labels.of(
        outputs[best],
        example_rules=1,
        example_length=words,
        example_similarity=words * similarity,
        example_support=take(support, order).log(),
        example_gaps=(widths[:, 1:] > 0).sum(1),
        swaps=take(is_swapped, best),
        lexical_target=rules.terminal_sum(examples.target.with_values(target_log_probs), TARGET),
        lexical_source=rules.terminal_sum(examples.source.with_values(source_log_probs), SOURCE),
    )
    labels = labels.cut_from(take(pairs.example, rules.pair))
    return Options(sentence, spans, positions(len(best), best), labels).with_loose_gaps()
