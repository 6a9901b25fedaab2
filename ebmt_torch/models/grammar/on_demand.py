"""A grammar that keeps its corpus, not its rules (Callison-Burch et al., 2005; Lopez, 2007).

Most rules are seen once and never used, so they are cut only when an input could use them. A
*pattern* is the source side of a rule, a *subpattern* a run of words in it, and its *core* what
remains without the gaps at its edges. So "X gave it X up" has the core "gave it X up", with the
subpatterns "gave it" and "up". A pattern's number is core * EDGE_SHAPES + edges, where `edges` has
one bit for a gap on the left and one for a gap on the right.

For a batch of inputs, `Grammar.table_for` does this:

    1. It looks up each run of input words in the corpus' suffix array (`IndexedCorpus`).
    2. It combines the runs that occur into cores (`InnerPatterns`).
    3. It cuts out and counts the rules at a sample of each core's places (`count_rules`).
    4. It turns the counts (`RuleStatistics`) into features, in a `RuleTable` for this batch.

A frequent subpattern such as "of the" is wanted by nearly every batch, and is the most work. So
training does step 3 for those, and `FrequentRules` keeps the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ebmt_torch.models.grammar.cutting import SCORES, TOTAL, RuleStatistics, count_rules
from ebmt_torch.models.grammar.extraction import GrammarConfig
from ebmt_torch.models.grammar.indexed import IndexedCorpus, SuffixRanges
from ebmt_torch.models.grammar.patterns import (
    EDGE_SHAPES,
    InnerPatterns,
    Subpatterns,
    input_patterns,
    input_subpatterns,
)
from ebmt_torch.models.grammar.rule_counts import RuleScorer
from ebmt_torch.models.grammar.rules import RuleTable, pattern_keys
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, take, where_true
from ebmt_torch.ops.segments import run_starts
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, lookup, narrowed

_LEAST_TABLED = 24  # a subpattern must occur at least this often to be counted in training
_MOST_PROBES = 1 << 18  # suffixes that are tried, to find the frequent subpatterns
_SUBPATTERNS_PER_STEP = 2048  # that are counted at once
_LARGEST_HALF = 60_000  # counts are scaled to stay below this, and so fit in float16


class _TablePart(NamedTuple):
    """The R rules of some frequent subpatterns, in the narrow types that are stored."""

    sizes: Tensor  # how many rules each subpattern has
    edges: Tensor  # [R]
    outputs: Ragged  # R rows
    statistics: Tensor  # [R, F]


class FrequentRules(Resizable):
    """The rules of the frequent subpatterns, alone and with gaps at their edges."""

    def __init__(self) -> None:
        super().__init__()
        self.pieces = KeyIndex()  # numbers the subpatterns by their hashes
        # The rules of subpattern n are the rows offsets[n]:offsets[n + 1] of the tables below.
        self.offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))
        self.edges: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.uint8))
        self.outputs = RaggedTable(torch.int32)
        self.statistics: Tensor = nn.Buffer(torch.zeros(0, SCORES, dtype=torch.half))

    def fit(self, index: IndexedCorpus, scorers: Sequence[RuleScorer]) -> None:
        """Find the corpus' frequent subpatterns, and count their rules."""
        # Only one suffix in `stride` is read. A subpattern's suffixes stand together in the array,
        # so one that occurs `stride` times or more is sure to be met.
        order = index.suffixes.order
        stride = max(_LEAST_TABLED, len(order) // _MOST_PROBES)
        windows = index.source.values.unfold(0, index.depth, 1)
        subpatterns = Subpatterns.starting_at(take(windows, order[::stride].long()))[0]
        ranges = index.find(subpatterns)
        frequent = where_true(ranges.frequency >= stride)

        def count(rows: Tensor) -> _TablePart:
            cores = InnerPatterns.without_gaps(subpatterns[rows])
            rules = count_rules(index, cores, ranges.select(rows), scorers)
            rules = rules[rules.pattern.argsort(stable=True)]
            rules = rules.scaled((_LARGEST_HALF / rules.statistics[:, TOTAL]).clamp(max=1))
            sizes = torch.bincount(rules.pattern // EDGE_SHAPES, minlength=len(rows))
            edges = (rules.pattern % EDGE_SHAPES).byte()
            outputs = rules.outputs.with_values(rules.outputs.values.int())
            return _TablePart(sizes, edges, outputs, rules.statistics.half())

        steps = frequent.split(_SUBPATTERNS_PER_STEP * gpu_batch_factor(order.device))
        parts = spread_map(count, steps, order.device, "Counting rules")
        self.pieces.store(subpatterns[frequent].keys)
        self.offsets = offsets_of(torch.cat([part.sizes for part in parts]))
        self.edges = torch.cat([part.edges for part in parts])
        self.outputs.store(Ragged.cat([part.outputs for part in parts]))
        self.outputs.values = narrowed(self.outputs.values)
        self.statistics = torch.cat([part.statistics for part in parts])

    def __getitem__(self, rows: Tensor) -> RuleStatistics:
        """Give the rules of the subpatterns in these rows. Those of rows[n] have the core n."""
        starts = take(self.offsets, rows)
        core, rank = expand(take(self.offsets, rows + 1) - starts)
        rule = take(starts, core) + rank
        pattern = core * EDGE_SHAPES + take(self.edges, rule)
        return RuleStatistics(pattern, self.outputs[rule], take(self.statistics, rule).float())


def _as_if_unsampled(
    rules: RuleStatistics,
    frequency: Tensor,
    other_rules: RuleStatistics,
    cores: InnerPatterns,
    config: GrammarConfig,
) -> RuleStatistics:
    """Scale a sample's counts up to all the places that it stands for.

    That is done only for patterns that `other_rules` has too, so that the two can be added up.
    `frequency` is how often each subpattern occurs in the corpus of `rules`.
    """
    rarest = lookup(frequency, cores.parts, 1 << 40).amin(1)  # by core; no missing part is rarest
    places = take(rarest, rules.pattern // EDGE_SHAPES)
    factors = (places / config.sample).clamp(min=1)
    is_shared = torch.isin(rules.pattern, other_rules.pattern)
    return rules.scaled(factors.masked_fill(~is_shared, 1))


class Grammar(nn.Module):
    """Extracts the rules for each batch from a suffix array (Lopez, 2007)."""

    def __init__(self, config: GrammarConfig) -> None:
        super().__init__()
        self.config = config
        self.corpus = IndexedCorpus(config)
        self.frequent = FrequentRules()

    def table_for(
        self,
        inputs: Ragged,
        max_span: int,
        scorers: Sequence[RuleScorer] = (),
        added: IndexedCorpus | None = None,
    ) -> RuleTable:
        """Give all the rules that these inputs could use.

        `added` has sentence pairs that came after training. Their counts are pooled with those of
        the corpus. `scorers` give further features to the corpus' rules.
        """
        config = self.config
        subpatterns, numbers = input_subpatterns(inputs, config)
        ranges = self.corpus.find(subpatterns)
        frequency = ranges.frequency
        if added:
            added_ranges = added.find(subpatterns)
            frequency = frequency + added_ranges.frequency
        numbers = numbers.masked_fill(~lookup(frequency > 0, numbers, False), -1)
        cores = input_patterns(inputs, subpatterns, numbers, config, max_span)

        rules = self._corpus_rules(cores, ranges, scorers)
        if added:
            new_rules = count_rules(added, cores, added_ranges)
            rules = _as_if_unsampled(rules, ranges.frequency, new_rules, cores, config)
            new_rules = _as_if_unsampled(new_rules, added_ranges.frequency, rules, cores, config)
            rules = rules.pooled_with(new_rules).best(cores, config)

        opens_pattern = run_starts(rules.pattern)
        pattern = take(rules.pattern, where_true(opens_pattern))
        keys, prefix_keys = pattern_keys(
            cores[pattern // EDGE_SHAPES].patterns(pattern % EDGE_SHAPES)
        )
        with inputs.values.device:
            table = RuleTable(config, is_kept=False)
        features = rules.features(config.discount).half()
        table.store(opens_pattern, torch.cat([keys, prefix_keys]), rules.outputs, features)
        return table

    def _corpus_rules(
        self, cores: InnerPatterns, ranges: SuffixRanges, scorers: Sequence[RuleScorer]
    ) -> RuleStatistics:
        """Take the rules of frequent subpatterns from their table, and count all others now."""
        row = take(self.frequent.pieces.find(cores.subpatterns.keys), cores.parts[:, 0])
        is_tabled = (row >= 0) & (cores.gaps == 0)
        tabled = where_true(is_tabled)
        others = where_true(~is_tabled)
        tabled_rules = self.frequent[take(row, tabled)].renumbered(tabled)
        other_rules = count_rules(self.corpus, cores[others], ranges, scorers).renumbered(others)
        return RuleStatistics.cat([tabled_rules, other_rules])
