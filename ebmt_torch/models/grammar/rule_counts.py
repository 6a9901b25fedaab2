"""Counting a corpus's rules in shards, so that the memory for sorting them stays bounded."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import (
    SOURCE,
    TARGET,
    Occurrences,
    RuleConfig,
    SpanTest,
    extract,
    rule_sides,
)
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import hash_columns, hash_rows
from ebmt_torch.ops.parallel import local_map, spread_map
from ebmt_torch.ops.ragged import buckets, positions, take, where_true
from ebmt_torch.ops.segments import group, segment_max, segment_sum, top_per_segment

_TOKENS_PER_BATCH = 1 << 13  # source words whose rules are extracted at once
_TOKENS_PER_SHARD = 1 << 16  # the corpus gets one shard for this many source words


class RuleScorer(Protocol):
    """Gives features to the places where rules stand in a corpus."""

    def of_rules(self, found: Occurrences) -> Tensor:
        """[N, F]: further features of occurrences. A rule gets the mean of its own."""


@dataclass(frozen=True)
class CountedRules:
    """R rules with their features. Those with one source side stand together, best first."""

    source: Tensor  # [R]: the hash of the source side
    features: Tensor  # [R, F]
    places: Occurrences  # by rule, the first few of its occurrences
    place_counts: Tensor  # [R]


def pruning_score(features: Tensor) -> Tensor:
    """What decides which of a pattern's rules are kept."""
    return features[:, 0].float() + 0.4 * features[:, 1:4].float().sum(1)


def _sharded(keys: Tensor, shards: int, *columns: Tensor) -> list[list[Tensor]]:
    shard, order = ((keys >> 20) % shards).int().sort(stable=True)
    sizes = torch.bincount(shard, minlength=shards).tolist()
    return [[take(column, rows) for column in (keys, *columns)] for rows in order.split(sizes)]


def _joined(parts: list[list[list[Tensor]]], shard: int) -> list[Tensor]:
    """One shard of all batches. Their pieces of it are freed."""
    pieces = [part[shard] for part in parts]
    return [torch.cat([piece.pop(0) for piece in pieces]) for _ in range(len(pieces[0]))]


def _in_batch(test: SpanTest, rows: Tensor, pair: Tensor, spans: Tensor) -> Tensor:
    return test(take(rows, pair), spans)


@dataclass(frozen=True)
class RuleCounter:
    """Extracts every rule of a corpus, and keeps the best few for each source side."""

    corpus: AlignedCorpus
    lexicon: Lexicon
    config: RuleConfig
    scorers: Sequence[RuleScorer] = ()
    admit: SpanTest | None = None
    places: int = 1

    def count(self) -> CountedRules:
        device = self.corpus.source.values.device
        shards = range(self._shards)
        batches = buckets(self.corpus.source.lengths, _TOKENS_PER_BATCH * growth(device), 1)
        parts = spread_map(self._extract, batches, device, "Extracting rules")
        by_source, by_target = map(list, zip(*parts, strict=True))

        def count_targets(shard: int) -> tuple[Tensor, Tensor]:
            keys, counts = _joined(by_target, shard)[0].unique(return_counts=True)
            return keys, counts.int()

        targets = list(local_map(count_targets, shards, device))
        # Shards are alike, so the first shows which rules seen once the budget has room for.
        first, most_gaps = self._count(_joined(by_source, 0), targets, None)
        rest = local_map(
            lambda x: self._count(_joined(by_source, x), targets, most_gaps)[0], shards[1:], device
        )
        source, features, pair, spans, counts = map(torch.cat, zip(first, *rest, strict=True))
        return CountedRules(source, features, Occurrences(pair, spans), counts)

    @property
    def _shards(self) -> int:
        return len(self.corpus.source.values) // _TOKENS_PER_SHARD + 1

    @cached_property
    def _position_type(self) -> torch.dtype:
        longest = max(int(side.lengths.max()) for side in (self.corpus.source, self.corpus.target))
        return torch.uint8 if longest < 256 else torch.short

    def _extract(self, rows: Tensor) -> tuple[list[list[Tensor]], list[list[Tensor]]]:
        """The occurrences in these pairs by their source's shard, and their targets by its own."""
        part = self.corpus[rows]
        found = extract(part, self.config, self.admit and partial(_in_batch, self.admit, rows))
        source, target, output = map(hash_rows, rule_sides(part, found))
        of_source, of_target = self.lexicon.token_weights(part)
        lexical = (
            found.terminal_sum(part.target.with_values(of_target), TARGET).half(),
            found.terminal_sum(part.source.with_values(of_source), SOURCE).half(),
        )
        # These columns are most of training's memory. Given both sides, few outputs remain.
        spans = found.spans.to(self._position_type)
        columns = target, (output >> 32).int(), take(rows, found.pair).int(), spans
        return _sharded(source, self._shards, *columns, *lexical), _sharded(target, self._shards)

    def _count(
        self, shard: list[Tensor], targets: list[tuple[Tensor, Tensor]], most_gaps: int | None
    ) -> tuple[list[Tensor], int]:
        """The columns of `CountedRules`, and the most gaps that a rule seen once may have."""
        source_keys, target_keys, outputs, pair, spans, *lexical = shard
        first, rule = group(hash_columns(source_keys, target_keys, outputs.long()))
        spans = spans.short()
        config = self.config
        count = torch.bincount(rule, minlength=len(first)).float()
        source = group(take(source_keys, first))[1]
        source_count = take(torch.bincount(source, count), source)
        target_count = torch.empty_like(count)
        wanted = _sharded(take(target_keys, first), len(targets), positions(len(first), first))
        for (known, counts), (queries, rows) in zip(targets, wanted, strict=True):
            target_count[rows] = take(counts, torch.searchsorted(known, queries)).float()
        columns = [
            ((count - config.discount) / source_count).log(),
            ((count - config.discount) / target_count).log(),
            *(segment_max(weight.float(), rule, len(first)) for weight in lexical),
            1 / count,
            1 / source_count,
        ]
        for scorer in self.scorers:
            sums = segment_sum(scorer.of_rules(Occurrences(pair, spans)), rule, len(first))
            columns += (sums / count[:, None]).unbind(1)
        features = torch.stack(columns, 1).half()
        kept = top_per_segment(pruning_score(features), source, config.per_source)

        gaps = (take(spans, take(first, kept))[:, 1:, SOURCE, 1] > 0).sum(1) * (count[kept] == 1)
        if most_gaps is None:
            room = config.max_rules / len(targets)
            most_gaps = next(
                (most for most in range(config.rare_gaps, 0, -1) if (gaps <= most).sum() <= room), 0
            )
        kept = kept[gaps <= most_gaps]
        places = take(first, kept)
        if self.places > 1:
            numbers = torch.full_like(first, -1).index_copy_(0, kept, positions(len(kept), kept))
            row = take(numbers, rule)
            places = where_true(row >= 0)
            places = places[top_per_segment(torch.zeros_like(places), row[places], self.places)]
        counts = take(count, kept).clamp(max=self.places).to(torch.uint8)
        source_keys = take(source_keys, take(first, kept))
        features = take(features, kept)
        return [source_keys, features, take(pair, places), take(spans, places), counts], most_gaps
