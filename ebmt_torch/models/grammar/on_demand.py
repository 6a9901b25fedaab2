"""A grammar that keeps its corpus, not its rules (Callison-Burch et al., 2005; Lopez, 2007).

Most rules are seen once and never used, so they are cut only when an input could use them. Those
of frequent pieces are wanted by every batch and are the most work, so they are counted in training.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebmt_torch.models.grammar.cutting import SCORES, TOTAL, RuleStatistics, count_rules
from ebmt_torch.models.grammar.extraction import GrammarConfig
from ebmt_torch.models.grammar.indexed import IndexedCorpus
from ebmt_torch.models.grammar.patterns import (
    EDGE_SHAPES,
    InnerPatterns,
    Subpatterns,
    input_patterns,
    input_subpatterns,
)
from ebmt_torch.models.grammar.rule_counts import RuleScorer
from ebmt_torch.models.grammar.rules import RuleTable, pattern_keys
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, take, where_true
from ebmt_torch.ops.segments import run_starts
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, lookup, narrowed

_LEAST_TABLED = 24  # the frequency from which a subpattern's rules are counted in training
_MOST_PROBES = 1 << 18  # suffixes that are tried, to find the frequent subpatterns
_PIECES_PER_STEP = 2048  # subpatterns that are counted at once
_LARGEST_HALF = 60_000  # counts are scaled to stay below this, and so fit in float16


class FrequentRules(Resizable):
    """The rules of the frequent pieces, alone and with edge gaps."""

    def __init__(self) -> None:
        super().__init__()
        self.pieces = KeyIndex()
        self.offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))  # a piece's rules
        self.edges: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.uint8))
        self.outputs = RaggedTable(torch.int32)
        self.statistics: Tensor = nn.Buffer(torch.zeros(0, SCORES, dtype=torch.half))

    def fit(self, index: IndexedCorpus, scorers: Sequence[RuleScorer]) -> None:
        # The suffixes of a piece stand together, so a frequent one cannot slip between probes.
        order = index.suffixes.order
        words = index.source.values
        step = max(_LEAST_TABLED, len(order) // _MOST_PROBES)
        pieces = Subpatterns.starting_at(
            take(words.unfold(0, index.depth, 1), order[::step].long())
        )[0]
        first, frequency = index.find(pieces)
        frequent = where_true(frequency >= step)

        def count(rows: Tensor) -> tuple[Tensor, Tensor, Ragged, Tensor]:
            cores = InnerPatterns.of_pieces(pieces[rows])
            found = count_rules(index, cores, take(first, rows), take(frequency, rows), scorers)
            found = found[found.pattern.argsort(stable=True)]
            found = found.scaled((_LARGEST_HALF / found.statistics[:, TOTAL]).clamp(max=1))
            sizes = torch.bincount(found.pattern // EDGE_SHAPES, minlength=len(rows))
            outputs = found.outputs.with_values(found.outputs.values.int())
            return sizes, (found.pattern % EDGE_SHAPES).byte(), outputs, found.statistics.half()

        steps = frequent.split(_PIECES_PER_STEP * growth(order.device))
        parts = spread_map(count, steps, order.device, "Counting rules")
        sizes, edges, outputs, statistics = zip(*parts, strict=True)
        self.pieces.store(pieces[frequent].keys)
        self.offsets = offsets_of(torch.cat(sizes))
        self.edges = torch.cat(edges)
        self.outputs.store(Ragged.cat(outputs))
        self.outputs.values = narrowed(self.outputs.values)
        self.statistics = torch.cat(statistics)

    def __getitem__(self, pieces: Tensor) -> RuleStatistics:
        """The rules of these rows of the table, whose order numbers their cores."""
        starts = take(self.offsets, pieces)
        core, rank = expand(take(self.offsets, pieces + 1) - starts)
        rule = take(starts, core) + rank
        pattern = core * EDGE_SHAPES + take(self.edges, rule)
        return RuleStatistics(pattern, self.outputs[rule], take(self.statistics, rule).float())


def _pooled(
    both: list[RuleStatistics],
    frequencies: list[Tensor],
    cores: InnerPatterns,
    config: GrammarConfig,
) -> RuleStatistics:
    """The rules of the corpus and of the added pairs, as if they came from one corpus.

    Where both have a pattern, a sample weighs as all the places that it stands for.
    """
    for side, frequency in enumerate(frequencies):
        pattern = both[side].pattern
        others = both[1 - side].pattern
        places = take(lookup(frequency, cores.piece, 1 << 40).amin(1), pattern // EDGE_SHAPES)
        factors = (places / config.sample).clamp(min=1)
        both[side] = both[side].scaled(factors.masked_fill(~torch.isin(pattern, others), 1))
    return (both[0] | both[1]).best(cores, config)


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
        """All the rules that these inputs could use. Those of `added` count like the others."""
        config = self.config
        indexes = [self.corpus, added] if added else [self.corpus]
        pieces, number = input_subpatterns(inputs, config)
        found = [index.find(pieces) for index in indexes]
        occurs = torch.stack([frequency for _, frequency in found]).sum(0) > 0
        number = number.masked_fill(~lookup(occurs, number, False), -1)
        cores = input_patterns(inputs, pieces, number, config, max_span)

        row = take(self.frequent.pieces.find(pieces.keys), cores.piece[:, 0])
        is_tabled = (row >= 0) & (cores.gaps == 0)
        tabled = where_true(is_tabled)
        rest = where_true(~is_tabled)
        parts = [
            self.frequent[take(row, tabled)].renumbered(tabled),
            count_rules(self.corpus, cores[rest], *found[0], scorers).renumbered(rest),
        ]
        counted = RuleStatistics.cat(parts)
        if added:
            both = [counted, count_rules(added, cores, *found[1])]
            counted = _pooled(both, [frequency for _, frequency in found], cores, config)
        opens = run_starts(counted.pattern)
        pattern = take(counted.pattern, where_true(opens))
        keys = pattern_keys(cores[pattern // EDGE_SHAPES].patterns(pattern % EDGE_SHAPES))
        with inputs.values.device:
            table = RuleTable(config, is_kept=False)
        table.store(
            opens, torch.cat(keys), counted.outputs, counted.features(config.discount).half()
        )
        return table
