"""Counting a corpus's rules in shards, so that the memory for sorting them stays bounded.

Batches of sentences are cut into occurrences of rules. Each occurrence goes to a *shard* by the
hash of its source side, so all rules of one source side meet in one shard, and each shard can be
counted alone. Target sides are counted apart, in shards by their own hashes.

    p(target | source) = (count(rule) - discount) / count(source side)
    p(source | target) = (count(rule) - discount) / count(target side)

A *rule* is a phrase pair that may have gaps, such as "ne X pas -> not X". If that occurs 3 times,
and "ne X pas" 4 times in all, then with a discount of 0.6, p(target | source) is 2.4 / 4.

`extract` gives `Occurrences`: for each place of a rule, the sentence pair, and the spans of the
rule and its gaps on both sides. A rule's *output* is its target side, with each gap marked by the
source gap that fills it. Its two *lexical weights* sum the log probabilities that the `Lexicon`
gives its words, given the words that they link to.

`take(a, i)` is `a[i]`. `group(keys)` gives the first entry with each distinct key, and each entry's
group number. `segment_sum` and `segment_max` reduce over such groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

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
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import hash_columns, hash_rows
from ebmt_torch.ops.parallel import local_map, spread_map
from ebmt_torch.ops.ragged import buckets, positions, take, where_true
from ebmt_torch.ops.segments import group, segment_max, segment_sum, top_per_segment

_TOKENS_PER_BATCH = 1 << 13  # source words whose rules are extracted at once
_TOKENS_PER_SHARD = 1 << 16  # the corpus gets one shard for this many source words


class RuleScorer(Protocol):
    """Gives features to the places where rules stand in a corpus."""

    def of_rules(self, occurrences: Occurrences, /) -> Tensor:
        """[N, F]: further features of occurrences. A rule gets the mean over all of its own."""


@dataclass(frozen=True)
class CountedRules:
    """R rules with their features. Those with one source side stand together, best first."""

    source: Tensor  # [R]: the hash of the source side
    features: Tensor  # [R, F]
    places: Occurrences  # by rule, the first few of its occurrences
    place_counts: Tensor  # [R]: how many of `places` each rule has

    @staticmethod
    def cat(parts: Sequence["CountedRules"]) -> "CountedRules":
        pair = torch.cat([part.places.pair for part in parts])
        spans = torch.cat([part.places.spans for part in parts])
        return CountedRules(
            torch.cat([part.source for part in parts]),
            torch.cat([part.features for part in parts]),
            Occurrences(pair, spans),
            torch.cat([part.place_counts for part in parts]),
        )


class _Shard(NamedTuple):
    """N occurrences of rules. These columns are most of training's memory, so they are narrow."""

    source: Tensor  # [N]: the hash of the source side
    target: Tensor  # [N]: the hash of the target side
    output: Tensor  # [N]: half of the output's hash, as few outputs share both sides
    pair: Tensor  # [N]
    spans: Tensor  # [N, 3, 2, 2], as in `Occurrences`
    lexical_target: Tensor  # [N]
    lexical_source: Tensor  # [N]


class _TargetCounts(NamedTuple):
    """The distinct target sides of one shard."""

    keys: Tensor  # their hashes, sorted
    counts: Tensor


# A batch's columns, by shard and then by column. They are lists, so that they can be emptied.
_ShardedColumns = list[list[Tensor]]


def pruning_score(features: Tensor) -> Tensor:
    """[R]: the score that decides which rules of one source side are kept.

    It is log p(target | source), plus a share of log p(source | target) and both lexical weights.
    """
    return features[:, 0].float() + 0.4 * features[:, 1:4].float().sum(1)


def _sharded(columns: Sequence[Tensor], shard_count: int) -> _ShardedColumns:
    """Deal out the rows of these columns to shards, by the hashes in the first column."""
    shard, order = ((columns[0] >> 20) % shard_count).int().sort(stable=True)
    sizes = torch.bincount(shard, minlength=shard_count).tolist()
    shards = []
    for rows in order.split(sizes):
        shards.append([take(column, rows) for column in columns])
    return shards


def _joined(batches: list[_ShardedColumns], shard: int) -> list[Tensor]:
    """Give the columns of one shard, from all batches. Their parts of it are freed on the way."""
    parts = [batch[shard] for batch in batches]
    columns = []
    while parts[0]:
        columns.append(torch.cat([part.pop(0) for part in parts]))
    return columns


def _in_batch(test: SpanTest, rows: Tensor, pair: Tensor, spans: Tensor) -> Tensor:
    """Apply a test of the corpus' spans to those of a batch, which has these rows of it."""
    return test(take(rows, pair), spans)


def _target_counts(keys: Tensor, targets: list[_TargetCounts]) -> Tensor:
    """How often the corpus has each of these target sides."""
    counts = torch.empty_like(keys, dtype=torch.float)
    queries = _sharded([keys, positions(len(keys), keys)], len(targets))
    for shard, (shard_keys, rows) in zip(targets, queries, strict=True):
        counts[rows] = take(shard.counts, torch.searchsorted(shard.keys, shard_keys)).float()
    return counts


@dataclass(frozen=True)
class RuleCounter:
    """Extracts every rule of a corpus, and keeps the best few for each source side."""

    corpus: AlignedCorpus
    lexicon: Lexicon
    config: RuleConfig
    scorers: Sequence[RuleScorer] = ()
    admit: SpanTest | None = None  # a test that the spans of a rule and of its gaps must pass
    places: int = 1  # the most occurrences that are kept of each rule

    def count(self) -> CountedRules:
        device = self.corpus.source.values.device
        shards = range(self._shard_count)
        batches = buckets(
            self.corpus.source.lengths, _TOKENS_PER_BATCH * gpu_batch_factor(device), 1
        )
        extracted = spread_map(self._extract, batches, device, "Extracting rules")
        by_source = [occurrences for occurrences, _ in extracted]
        by_target = [target_keys for _, target_keys in extracted]

        def count_targets(shard: int) -> _TargetCounts:
            keys, counts = _joined(by_target, shard)[0].unique(return_counts=True)
            return _TargetCounts(keys, counts.int())

        targets = list(local_map(count_targets, shards, device))

        def count_shard(shard: int, rare_gaps: int | None) -> tuple[CountedRules, int]:
            return self._count(_Shard._make(_joined(by_source, shard)), targets, rare_gaps)

        # To stay within `max_rules`, rules that were seen once are limited in their number of gaps.
        # Shards are alike, so that limit is chosen on the first, and used for all.
        first_rules, rare_gaps = count_shard(0, None)
        parts = [first_rules]
        for rules, _ in local_map(partial(count_shard, rare_gaps=rare_gaps), shards[1:], device):
            parts.append(rules)
        return CountedRules.cat(parts)

    @property
    def _shard_count(self) -> int:
        return len(self.corpus.source.values) // _TOKENS_PER_SHARD + 1

    @cached_property
    def _position_type(self) -> torch.dtype:
        longest = max(int(side.lengths.max()) for side in (self.corpus.source, self.corpus.target))
        return torch.uint8 if longest < 256 else torch.short

    def _extract(self, rows: Tensor) -> tuple[_ShardedColumns, _ShardedColumns]:
        """Cut these pairs into occurrences. Gives those by source side, and their target sides."""
        part = self.corpus[rows]
        admit = None if self.admit is None else partial(_in_batch, self.admit, rows)
        rules = extract(part, self.config, admit)
        source, target, output = (hash_rows(side) for side in rule_sides(part, rules))
        source_weights, target_weights = self.lexicon.token_weights(part)
        lexical_target = rules.terminal_sum(part.target.with_values(target_weights), TARGET).half()
        lexical_source = rules.terminal_sum(part.source.with_values(source_weights), SOURCE).half()
        columns = _Shard(
            source=source,
            target=target,
            output=(output >> 32).int(),
            pair=take(rows, rules.pair).int(),
            spans=rules.spans.to(self._position_type),
            lexical_target=lexical_target,
            lexical_source=lexical_source,
        )
        return _sharded(columns, self._shard_count), _sharded([target], self._shard_count)

    def _count(
        self, shard: _Shard, targets: list[_TargetCounts], rare_gaps: int | None
    ) -> tuple[CountedRules, int]:
        """Count, score and prune the rules of one shard.

        `rare_gaps` is the most gaps that a rule seen once may have. If it is None, it is chosen
        to fit the budget of rules. It is returned too.
        """
        config = self.config
        # By rule, its first occurrence; and by occurrence, its rule.
        first, rule = group(hash_columns(shard.source, shard.target, shard.output.long()))
        occurrences = Occurrences(shard.pair, shard.spans.short())
        count = torch.bincount(rule, minlength=len(first)).float()
        source = group(take(shard.source, first))[1]  # by rule, the number of its source side
        source_count = take(torch.bincount(source, count), source)
        target_count = _target_counts(take(shard.target, first), targets)
        columns = [
            ((count - config.discount) / source_count).log(),
            ((count - config.discount) / target_count).log(),
            segment_max(shard.lexical_target.float(), rule, len(first)),
            segment_max(shard.lexical_source.float(), rule, len(first)),
            1 / count,
            1 / source_count,
        ]
        for scorer in self.scorers:
            sums = segment_sum(scorer.of_rules(occurrences), rule, len(first))
            columns.extend((sums / count[:, None]).unbind(1))
        features = torch.stack(columns, 1).half()
        kept = top_per_segment(pruning_score(features), source, config.per_source)

        gap_ends = take(occurrences.spans, take(first, kept))[:, 1:, SOURCE, 1]  # 0 if missing
        gaps_if_rare = (gap_ends > 0).sum(1) * (count[kept] == 1)
        if rare_gaps is None:
            rare_gaps = self._affordable_gaps(gaps_if_rare, config.max_rules / len(targets))
        kept = kept[gaps_if_rare <= rare_gaps]

        places = occurrences[self._kept_occurrences(first, rule, kept)]
        place_counts = take(count, kept).clamp(max=self.places).to(torch.uint8)
        source_keys = take(shard.source, take(first, kept))
        return CountedRules(source_keys, take(features, kept), places, place_counts), rare_gaps

    def _affordable_gaps(self, gaps_if_rare: Tensor, room: float) -> int:
        """The most gaps that rules seen once can have, so that at most `room` rules stay."""
        for gaps in range(self.config.rare_gaps, 0, -1):
            if (gaps_if_rare <= gaps).sum() <= room:
                return gaps
        return 0

    def _kept_occurrences(self, first: Tensor, rule: Tensor, kept: Tensor) -> Tensor:
        """The first `places` occurrences of each rule in `kept`, in the order of those rules."""
        if self.places <= 1:
            return take(first, kept)
        new_numbers = torch.full_like(first, -1).index_copy_(0, kept, positions(len(kept), kept))
        new_rule = take(new_numbers, rule)  # by occurrence; -1 if its rule is dropped
        occurrences = where_true(new_rule >= 0)
        ties = torch.zeros_like(occurrences)  # with equal scores, the earliest win
        return occurrences[top_per_segment(ties, new_rule[occurrences], self.places)]
