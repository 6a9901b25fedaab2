"""Counting the rules of given cores in an indexed corpus.

A *pattern* is the source side of a rule. Its *core* is what remains without the gaps at its edges:
one to three *subpatterns*, or runs of words, with gaps between them. Each core is looked up at a
sample of its places, the rules there are cut out, and equal rules are merged and counted.

For the core "ne X pas", say that three places are found. Two are aligned with "not X", and one with
"never X". That gives two rules, with a COUNT of 2 and 1, and each with a TOTAL of 3.

The steps are in `count_rules` and `_count`. An `IndexedCorpus` is the word-aligned corpus with a
suffix array, in which the places of a subpattern form one range (`SuffixRanges`). `InnerPatterns`
is a list of cores. `find_matches` finds their places, and `matched_rules` gives the source and
target spans of the rules there (`Occurrences`). Those target spans are *tight*: they start and end
with a linked word.

A pattern's *symbols* are its words and gaps, and its `edges` are two bits that say whether it has a
gap on the left and on the right. A *token* is a word's index in the whole corpus. A *lexical
weight* is the sum of the log probabilities of a rule's words, given the words that they link to. A
`Ragged` holds rows of unequal length, and `take(a, i)` is `a[i]`.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.extraction import (
    SOURCE,
    TARGET,
    GrammarConfig,
    Occurrences,
    loosened,
    rule_outputs,
)
from ebmt_torch.models.grammar.indexed import RULED_OUT, IndexedCorpus, SuffixRanges
from ebmt_torch.models.grammar.matched_rules import matched_rules
from ebmt_torch.models.grammar.matching import CorpusMatches, find_matches
from ebmt_torch.models.grammar.patterns import EDGE_SHAPES, LEFT_GAP, RIGHT_GAP, InnerPatterns
from ebmt_torch.models.grammar.rule_counts import RuleScorer, pruning_score
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.growth import cache_step
from ebmt_torch.ops.hashing import hash_rows, pack, scramble
from ebmt_torch.ops.ragged import Ragged, positions, runs, take, where_true
from ebmt_torch.ops.segments import group, run_starts, segment_max, segment_sum, top_per_segment
from ebmt_torch.ops.suffixes import CODES_PER_NAT, log_code
from ebmt_torch.ops.tables import lookup

# The columns of `RuleStatistics.statistics`. They are one tensor, as checkpoints keep it so.
COUNT = 0  # the occurrences of the rule
TOTAL = 1  # the occurrences of all rules with its pattern
LEXICAL_TARGET = 2  # its best lexical weight of the target, given the source
LEXICAL_SOURCE = 3  # likewise, the other way
FREQUENCY_RATIO = 4  # log(count of its rarest run of source words / that of target words)
SCORES = 5  # from here on, the sums of any scorers' features

# The work of one step. Its unit is a suffix that is tried for a pattern with gaps.
_COST_PER_STEP = 1 << 21
_COST_OF_A_CORE = 32  # what any such pattern costs, in those units
_COST_OF_A_PLACE = 256  # what one place of a pattern without gaps costs, as each gives rules
# Of a hash of the target side. They tell apart the few hundred rules of one pattern.
_RULE_BITS = 36


@dataclass(frozen=True)
class RuleStatistics:
    """R rules with their counts. Those with the same pattern stand together.

    An output refers to a gap, or to a number or the like that it copies, by its place among the
    source symbols. So "ne X pas -> not X" has the output [not, -2], as X is symbol 1.
    """

    pattern: Tensor  # [R]: core * EDGE_SHAPES + edges
    outputs: Ragged  # target words, with -1 - k for whatever fills source symbol k
    statistics: Tensor  # [R, F], with the columns named above

    def __len__(self) -> int:
        return len(self.pattern)

    def __getitem__(self, rows: Tensor) -> "RuleStatistics":
        return RuleStatistics(
            take(self.pattern, rows), self.outputs[rows], take(self.statistics, rows)
        )

    def renumbered(self, cores: Tensor) -> "RuleStatistics":
        """Core n becomes cores[n]."""
        core = self.pattern // EDGE_SHAPES
        edges = self.pattern % EDGE_SHAPES
        return replace(self, pattern=take(cores, core) * EDGE_SHAPES + edges)

    @staticmethod
    def cat(parts: Sequence["RuleStatistics"]) -> "RuleStatistics":
        """Put the parts end to end. Scores that a part lacks are 0 there."""
        width = max(part.statistics.shape[1] for part in parts)
        return RuleStatistics(
            torch.cat([part.pattern for part in parts]),
            Ragged.cat([part.outputs for part in parts]),
            torch.cat([_widened(part.statistics, width) for part in parts]),
        )

    @staticmethod
    def nothing(like: Tensor) -> "RuleStatistics":
        """No rules, on the device of a vector of integers."""
        empty = like[:0]
        outputs = Ragged.from_lengths(empty, empty)
        return RuleStatistics(empty, outputs, like.new_zeros(0, SCORES).float())

    def scaled(self, factors: Tensor) -> "RuleStatistics":
        """Count each rule, and its pattern, as if seen `factors` [R] times as often."""
        column = positions(self.statistics.shape[1], factors)
        is_sum = (column <= TOTAL) | (column >= SCORES)
        statistics = self.statistics * torch.where(is_sum, factors[:, None], 1)
        statistics[:, COUNT].clamp_(min=1)
        return replace(self, statistics=statistics)

    def merged(self, totals: Tensor) -> "RuleStatistics":
        """Make one row of equal rules. `totals` [R] is what each adds to its pattern's total."""
        # The pattern takes the high bits of a key, so that its rules come out together.
        output_key = (scramble(hash_rows(self.outputs)) >> 24) & ((1 << _RULE_BITS) - 1)
        first_row, rule_of_row = group((self.pattern << _RULE_BITS) | output_key)
        rule_count = len(first_row)
        statistics = segment_sum(self.statistics, rule_of_row, rule_count)
        for column in (LEXICAL_TARGET, LEXICAL_SOURCE, FREQUENCY_RATIO):
            statistics[:, column] = segment_max(self.statistics[:, column], rule_of_row, rule_count)

        pattern = take(self.pattern, first_row)
        pattern_of_rule = run_starts(pattern).cumsum(0) - 1  # the patterns, numbered from 0
        pattern_totals = segment_sum(totals, take(pattern_of_rule, rule_of_row), rule_count)
        statistics[:, TOTAL] = take(pattern_totals, pattern_of_rule)
        return RuleStatistics(pattern, self.outputs[first_row], statistics)

    def pooled_with(self, other: "RuleStatistics") -> "RuleStatistics":
        """Join the rules of two corpora, as if those were one."""
        # Each corpus adds a pattern's total once, with that pattern's first rule.
        totals = [part.statistics[:, TOTAL] * run_starts(part.pattern) for part in (self, other)]
        return RuleStatistics.cat([self, other]).merged(torch.cat(totals))

    def features(self, discount: float) -> Tensor:
        """[R, F]: the six features of every rule table, and then the mean of each score.

            p(target | source) = (count - discount) / total
            p(source | target) = p(target | source) * count(source) / count(target)

        The second is Bayes' rule. The target side's own count is unknown, so FREQUENCY_RATIO
        stands in for the ratio. That count is at least the rule's, which sets an upper bound.
        """
        count, total, lexical_target, lexical_source, log_ratio = self.statistics[:, :SCORES].T
        target_given_source = ((count - discount) / total).log()
        upper_bound = (1 - discount / count).log()
        source_given_target = torch.minimum(target_given_source + log_ratio, upper_bound)
        columns = [target_given_source, source_given_target, lexical_target, lexical_source]
        standard = torch.stack([*columns, 1 / count, 1 / total], 1)
        mean_scores = self.statistics[:, SCORES:] / count[:, None]
        return torch.cat([standard, mean_scores], 1)

    def best(self, cores: InnerPatterns, config: GrammarConfig) -> "RuleStatistics":
        """Keep each pattern's most promising rules. Patterns past those of `cores` are left out."""
        features = self.features(config.discount)
        kept = top_per_segment(pruning_score(features), self.pattern, config.per_source)
        kept = take(kept, where_true(take(self.pattern, kept) < len(cores) * EDGE_SHAPES))

        pattern = take(self.pattern, kept)
        core = pattern // EDGE_SHAPES
        has_left_gap = (pattern & LEFT_GAP) > 0
        has_right_gap = (pattern & RIGHT_GAP) > 0
        gaps = take(cores.gaps, core) + has_left_gap + has_right_gap
        is_repeated = take(self.statistics[:, COUNT], kept) > 1
        stays = (gaps <= config.rare_gaps) | is_repeated
        if config.shapes == "few":
            # A rule such as "X a -> X b" is dropped. Its gap is at the same edge of both sides, and
            # the decoder's glue rule, which joins phrases in order, can do the same with "a -> b".
            outputs = self.outputs
            first_output = take(outputs.values, take(outputs.offsets, kept))
            last_output = take(outputs.values, take(outputs.offsets, kept + 1) - 1)
            last_symbol = take(cores.lengths.sum(1), core) + gaps - 1
            left_gap_is_first = has_left_gap & (first_output == -1)
            right_gap_is_last = has_right_gap & (last_output == -1 - last_symbol)
            stays &= ~left_gap_is_first & ~right_gap_is_last
        return self[take(kept, where_true(stays))]


def _widened(statistics: Tensor, width: int) -> Tensor:
    return pad(statistics, (0, width - statistics.shape[1]))


@fused(simd=False, token_weights="T", tokens="S", gap="S")
def _word_weights(token_weights: Tensor, tokens: Tensor, gap: Tensor) -> Tensor:
    """[S]: the lexical weight of each symbol, which is 0 for a gap."""
    return take(token_weights, tokens).float().masked_fill(gap > 0, 0)


def _lexical_weight(token_weights: Tensor, symbols: Ragged, gap: Tensor) -> Tensor:
    """[N]: the sum of the weights of each rule's words. `symbols` are tokens of the corpus."""
    return symbols.with_values(_word_weights(token_weights, symbols.values, gap)).sum()


def _source_weight(index: IndexedCorpus, rules: Occurrences) -> Tensor:
    return _lexical_weight(index.source_weights, *rules.tokens(index.source.rows, SOURCE))


@fused(simd=False, pair="N", owner="S", gap="S", origins="S")
def _count_words(
    pair: Tensor, owner: Tensor, gap: Tensor, origins: Tensor
) -> tuple[Tensor, Tensor]:
    """Count the target words [N] of the rules in these pairs, and those of them with a link."""
    is_word = gap == 0
    zeros = torch.zeros_like(pair, dtype=torch.int32)
    words = zeros.index_add(0, owner, is_word.int())
    linked_words = zeros.index_add(0, owner, (is_word & (origins >= 0)).int())
    return words, linked_words


def _count(
    index: IndexedCorpus,
    cores: InnerPatterns,
    matches: CorpusMatches,
    anchor_frequency: Tensor,
    scorers: Sequence[RuleScorer],
) -> RuleStatistics:
    """Cut out the rules at these matches, count them, and keep the best of each pattern."""
    core, edges, tight = matched_rules(index, cores, matches)

    # Each occurrence also gives the rules whose target takes in unlinked words at its edges.
    tight_target = tight.spans[:, 0, TARGET]
    row, target_span = loosened(index.target.rows, index.origins, tight.pair, tight_target)
    lexical_source = take(_source_weight(index, tight), row)
    core = take(core, row)
    rules = tight[row]
    rules.spans[:, 0, TARGET] = target_span

    tokens, gap = rules.tokens(index.target.rows, TARGET)
    is_word = gap == 0
    origins = take(index.origins, tokens.values)
    lexical_target = _lexical_weight(index.target_weights, tokens, gap)
    words, linked_words = _count_words(rules.pair, tokens.owner, gap, origins)
    is_short = words <= index.config.max_target
    is_usable = (linked_words > 0) & is_short & (lexical_target + lexical_source > RULED_OUT)

    log_source_frequency = take(log_code(anchor_frequency) / CODES_PER_NAT, core)
    log_ratio = log_source_frequency - index.target_frequency(tokens, is_word)
    ones = torch.ones_like(log_ratio)
    columns = [ones, ones, lexical_target, lexical_source, log_ratio]
    statistics = torch.column_stack(columns + [scorer.of_rules(rules) for scorer in scorers])

    # Unusable occurrences go to a pattern of their own, which is cheaper than taking them out.
    unused_pattern = len(cores) * EDGE_SHAPES
    pattern = (core * EDGE_SHAPES + take(edges, row)).masked_fill(~is_usable, unused_pattern)
    symbols = tokens.with_values(take(index.target.values, tokens.values).long())
    outputs = rule_outputs(rules, symbols, gap, origins)
    return RuleStatistics(pattern, outputs, statistics).merged(ones).best(cores, index.config)


def count_rules(
    index: IndexedCorpus,
    cores: InnerPatterns,
    ranges: SuffixRanges,
    scorers: Sequence[RuleScorer] = (),
) -> RuleStatistics:
    """Count the rules of these cores. `ranges` is what `index.find` gave for their subpatterns.

    A pattern's rules depend on nothing but the pattern, so never on the batch that asks for them.
    """
    # The search starts from a core's rarest subpattern, its anchor. A core may have fewer than
    # three, so the missing ones get a huge frequency.
    anchor_frequency, anchor = lookup(ranges.frequency, cores.parts, 1 << 62).min(1)
    anchor_subpattern = cores.parts.gather(1, anchor[:, None])[:, 0]
    anchors = SuffixRanges(take(ranges.first, anchor_subpattern), anchor_frequency)

    # Sort the cores that can occur by their gaps, and then so that neighbours read the same memory.
    order = where_true(anchor_frequency > 0)
    order = take(order, take(pack(cores.gaps, anchors.first), order).argsort(stable=True))
    has_gaps = take(cores.gaps, order) > 0
    places = take(anchor_frequency, order).clamp(max=index.config.sample)
    costs = torch.where(has_gaps, places + _COST_OF_A_CORE, places * _COST_OF_A_PLACE)

    parts = [RuleStatistics.nothing(ranges.first)]
    for start, end in runs(costs, cache_step(_COST_PER_STEP, costs.device)):
        rows = order[start:end]
        step_cores = cores[rows]
        step_anchors = anchors.select(rows)
        matches = find_matches(index, step_cores, take(anchor, rows), step_anchors)
        counted = _count(index, step_cores, matches, step_anchors.frequency, scorers)
        parts.append(counted.renumbered(rows))
    return RuleStatistics.cat(parts)
