"""Counting the rules of given cores in an indexed corpus."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.extraction import (
    SOURCE,
    TARGET,
    GrammarConfig,
    loosened,
    rule_outputs,
)
from ebmt_torch.models.grammar.indexed import RULED_OUT, IndexedCorpus
from ebmt_torch.models.grammar.matching import CorpusMatches, find_places, occurrences
from ebmt_torch.models.grammar.patterns import EDGE_SHAPES, LEFT_GAP, RIGHT_GAP, InnerPatterns
from ebmt_torch.models.grammar.rule_counts import RuleScorer, pruning_score
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import hash_rows, pack, scramble
from ebmt_torch.ops.ragged import Ragged, offsets_of, positions, runs, take, where_true
from ebmt_torch.ops.segments import group, run_starts, segment_max, segment_sum, top_per_segment
from ebmt_torch.ops.suffixes import CODES_PER_NAT, log_code
from ebmt_torch.ops.tables import lookup

# The columns of `RuleStatistics.statistics`. The sums of any scorers' features follow them.
COUNT, TOTAL, LEXICAL_TARGET, LEXICAL_SOURCE, FREQUENCY_RATIO, SCORES = range(6)
# In suffixes that are tried for a pattern with gaps, most of which find nothing.
_COST_PER_STEP = 1 << 23
_COST_OF_A_CORE = 32  # what any such pattern costs, in those units
_COST_OF_A_PLACE = 256  # what one place of a pattern without gaps costs, as each gives rules
_RULE_BITS = 36  # tell apart the few hundred rules of one pattern


@dataclass(frozen=True)
class RuleStatistics:
    """R rules with their counts. Those with the same pattern stand together."""

    pattern: Tensor  # [R]: core * EDGE_SHAPES + edges
    outputs: Ragged  # see `rule_sides`
    # [R, F]: the occurrences of the rule and of its pattern; its best lexical weights; and the log
    # of how much more frequent its rarest source piece is than its rarest target piece.
    statistics: Tensor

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
        """Scores that a part lacks are 0 there."""
        width = max(part.statistics.shape[1] for part in parts)
        return RuleStatistics(
            torch.cat([part.pattern for part in parts]),
            Ragged.cat([part.outputs for part in parts]),
            torch.cat([pad(x.statistics, (0, width - x.statistics.shape[1])) for x in parts]),
        )

    @staticmethod
    def nothing(like: Tensor) -> "RuleStatistics":
        return RuleStatistics(
            like[:0], Ragged.from_lengths(like[:0], like[:0]), like.new_zeros(0, SCORES).float()
        )

    def scaled(self, factors: Tensor) -> "RuleStatistics":
        """As if each rule, and its pattern, had been seen so many times as often."""
        column = positions(self.statistics.shape[1], factors)
        is_sum = (column <= TOTAL) | (column >= SCORES)
        statistics = self.statistics * torch.where(is_sum, factors[:, None], 1)
        statistics[:, COUNT].clamp_(min=1)
        return replace(self, statistics=statistics)

    def merged(self, totals: Tensor) -> "RuleStatistics":
        """Equal rules as one. `totals` [R] is what each row adds to its pattern's total."""
        # The pattern takes the high bits of a key, so that its rules come out together.
        own = (scramble(hash_rows(self.outputs)) >> 24) & ((1 << _RULE_BITS) - 1)
        first, rule = group((self.pattern << _RULE_BITS) | own)
        statistics = segment_sum(self.statistics, rule, len(first))
        for column in (LEXICAL_TARGET, LEXICAL_SOURCE, FREQUENCY_RATIO):
            statistics[:, column] = segment_max(self.statistics[:, column], rule, len(first))
        pattern = take(self.pattern, first)
        member = run_starts(pattern).cumsum(0) - 1
        statistics[:, TOTAL] = take(segment_sum(totals, take(member, rule), len(first)), member)
        return RuleStatistics(pattern, self.outputs[first], statistics)

    def __or__(self, other: "RuleStatistics") -> "RuleStatistics":
        """The rules of two corpora, as if they were one."""
        totals = [x.statistics[:, TOTAL] * run_starts(x.pattern) for x in (self, other)]
        return RuleStatistics.cat([self, other]).merged(torch.cat(totals))

    def features(self, discount: float) -> Tensor:
        """[R, F]: RULE_FEATURES, and then the mean of each score."""
        count, total, lexical_target, lexical_source, ratio = self.statistics[:, :SCORES].T
        forward = ((count - discount) / total).log()
        # Bayes' rule. The target side's own count is unknown, but it is at least the rule's.
        backward = torch.minimum(forward + ratio, (1 - discount / count).log())
        own = torch.stack(
            [forward, backward, lexical_target, lexical_source, 1 / count, 1 / total], 1
        )
        return torch.cat([own, self.statistics[:, SCORES:] / count[:, None]], 1)

    def best(self, cores: InnerPatterns, config: GrammarConfig) -> "RuleStatistics":
        """By pattern, its most promising rules. Patterns past those of `cores` are left out."""
        features = self.features(config.discount)
        kept = top_per_segment(pruning_score(features), self.pattern, config.per_source)
        kept = take(kept, where_true(take(self.pattern, kept) < len(cores) * EDGE_SHAPES))
        pattern = take(self.pattern, kept)
        core = pattern // EDGE_SHAPES
        left = pattern & LEFT_GAP > 0
        right = pattern & RIGHT_GAP > 0
        gaps = take(cores.gaps, core) + left + right
        stays = (gaps <= config.rare_gaps) | (take(self.statistics[:, COUNT], kept) > 1)
        if config.shapes == "few":
            ends = take(self.outputs.offsets, kept), take(self.outputs.offsets, kept + 1) - 1
            first, last = (-1 - take(self.outputs.values, at) for at in ends)  # source symbols
            symbols = take(cores.lengths.sum(1), core) + gaps
            stays &= ~(left & (first == 0)) & ~(right & (last == symbols - 1))
        return self[take(kept, where_true(stays))]


def _count(
    index: IndexedCorpus,
    cores: InnerPatterns,
    found: CorpusMatches,
    frequency: Tensor,
    scorers: Sequence[RuleScorer],
) -> RuleStatistics:
    core, edges, tight = occurrences(index, cores, found)
    tokens, gap = tight.tokens(index.source.rows, SOURCE)
    weights = take(index.source_weights, tokens.values).float().masked_fill(gap > 0, 0)
    lexical_source = tokens.with_values(weights).sum()

    row, whole = loosened(index.target.rows, index.origins, tight.pair, tight.spans[:, 0, TARGET])
    loose = tight[row]
    core = take(core, row)
    loose.spans[:, 0, TARGET] = whole
    tokens, gap = loose.tokens(index.target.rows, TARGET)
    is_word = gap == 0
    origins = take(index.origins, tokens.values)
    weights = take(index.target_weights, tokens.values).float().masked_fill(~is_word, 0)
    lexical = tokens.with_values(weights).sum(), take(lexical_source, row)
    words, linked = (
        take(offsets_of(x), tokens.offsets).diff() for x in (is_word, is_word & (origins >= 0))
    )
    sound = (
        (linked > 0) & (words <= index.config.max_target) & (lexical[0] + lexical[1] > RULED_OUT)
    )

    symbols = tokens.with_values(take(index.target.values, tokens.values).long())
    ratio = take(log_code(frequency) / CODES_PER_NAT, core) - index.target_frequency(
        tokens, is_word
    )
    once = torch.ones_like(ratio)
    statistics = torch.column_stack(
        [once, once, *lexical, ratio, *(x.of_rules(loose) for x in scorers)]
    )
    # Unsound occurrences go to a pattern of their own, which is cheaper than taking them out.
    spare = len(cores) * EDGE_SHAPES
    pattern = (core * EDGE_SHAPES + take(edges, row)).masked_fill(~sound, spare)
    counted = RuleStatistics(
        pattern, rule_outputs(loose, symbols, gap, origins), statistics
    ).merged(once)
    return counted.best(cores, index.config)


def count_rules(
    index: IndexedCorpus,
    cores: InnerPatterns,
    first: Tensor,
    frequency: Tensor,
    scorers: Sequence[RuleScorer] = (),
) -> RuleStatistics:
    """`first` and `frequency` are what `index.find` gave for the cores' pieces.

    A pattern's rules depend on nothing but the pattern, so never on the batch that asks for them.
    """
    rarest, anchor = lookup(frequency, cores.piece, 1 << 62).min(1)
    start = take(first, cores.piece.gather(1, anchor[:, None])[:, 0])
    # In this order, cores that read the same memory stand together.
    rows = where_true(rarest > 0)
    rows = take(rows, take(pack(cores.gaps, start), rows).argsort(stable=True))
    gaps = take(cores.gaps, rows)
    costs = take(rarest, rows).clamp(max=index.config.sample)
    costs = torch.where(gaps > 0, costs + _COST_OF_A_CORE, costs * _COST_OF_A_PLACE)
    parts = [RuleStatistics.nothing(first)]
    for low, high in runs(costs, _COST_PER_STEP * growth(costs.device)):
        own = rows[low:high]
        some = cores[own]
        counts = take(rarest, own)
        found = find_places(index, some, take(anchor, own), take(start, own), counts)
        parts.append(_count(index, some, found, counts, scorers).renumbered(own))
    return RuleStatistics.cat(parts)
