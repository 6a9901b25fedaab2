"""The table of translation rules: counted from a corpus, and matched against batches of input."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from ebmt_torch.models.aligned import AlignedCorpus
from ebmt_torch.models.extraction import (
    GAP,
    SOURCE,
    TARGET,
    Occurrences,
    RuleConfig,
    SpanTest,
    extract,
    rule_sides,
)
from ebmt_torch.models.lexicon import Lexicon
from ebmt_torch.models.voice import VOICES, VoiceEvidence
from ebmt_torch.ops.hashing import extend_hash, hash_rows
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import Ragged, buckets, expand, offsets_of, positions, take, where_true
from ebmt_torch.ops.segments import (
    first_occurrences,
    group,
    run_starts,
    segment_max,
    top_per_segment,
)
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable

RULE_FEATURES = (
    "target_given_source",
    "source_given_target",
    "lexical_target",
    "lexical_source",
    "rarity",
    "source_rarity",
)
VOICE_COLUMNS = tuple(f"{voice}_rules" for voice in VOICES)
_TOKENS_PER_BATCH = 1 << 14
_RULES_PER_BATCH = 1 << 19


@dataclass(frozen=True)
class Matches:
    """The places where the source side of some rule fits the input."""

    sentence: Tensor  # [M]
    pattern: Tensor  # [M]: the source side's row
    bounds: Tensor  # [M, S+1]: symbol k covers bounds[k]:bounds[k+1]; the last column is the end
    is_gap: Tensor  # [M, S]

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Matches":
        return Matches(*(take(column, rows) for column in vars(self).values()))


def _in_batch(test: SpanTest, rows: Tensor, pair: Tensor, spans: Tensor) -> Tensor:
    return test(take(rows, pair), spans)


class RuleTable(Resizable):
    """Source sides are kept only as 64-bit hashes, with all their prefixes."""

    def __init__(self, config: RuleConfig) -> None:
        super().__init__()
        self.config = config
        self.patterns = KeyIndex()
        self.offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))  # a pattern's rules
        self.outputs = RaggedTable(torch.int32)  # see `rule_sides`
        self.features: Tensor = nn.Buffer(torch.zeros(0, len(RULE_FEATURES), dtype=torch.half))

    def __len__(self) -> int:
        return len(self.outputs)

    @property
    def feature_names(self) -> tuple[str, ...]:
        return (RULE_FEATURES + VOICE_COLUMNS)[: self.features.shape[1]]

    @torch.no_grad()
    def fit(
        self, corpus: AlignedCorpus, lexicon: Lexicon, voice: VoiceEvidence | None = None
    ) -> None:
        """With `voice`, a rule also gets the mean voice probabilities of its occurrences."""
        self.count(corpus, lexicon, voice, None)

    def count(
        self,
        corpus: AlignedCorpus,
        lexicon: Lexicon,
        voice: VoiceEvidence | None,
        admit: SpanTest | None,
    ) -> tuple[Occurrences, Tensor]:
        """Fill the table. Returns all occurrences, and the row of each one's rule or -1."""
        found, keys, lexical = self._collect(corpus, lexicon, admit)
        first, rule = group(keys[2])
        count = torch.bincount(rule, minlength=len(first)).float()
        source, target = (group(take(side, first))[1] for side in keys[:2])
        source_count, target_count = (torch.bincount(x, count)[x] for x in (source, target))
        features = torch.stack(
            [
                ((count - self.config.discount) / source_count).log().half(),
                ((count - self.config.discount) / target_count).log().half(),
                *(segment_max(weight, rule, len(first)).half() for weight in lexical),
                (1 / count).half(),
                (1 / source_count).half(),
            ],
            1,
        )
        if voice is not None:
            sums = count.new_zeros(len(first), len(VOICES))
            for rows in positions(len(found), rule).split(_RULES_PER_BATCH):
                sums.index_add_(0, rule[rows], voice.of_rules(found[rows]))
            features = torch.cat([features, (sums / count[:, None]).half()], 1)
        del keys, lexical
        promise = features[:, 0].float() + 0.4 * features[:, 1:4].float().sum(1)
        kept = top_per_segment(promise, source, self.config.per_source)
        kept = self._within_budget(kept, found[first[kept]], count[kept])
        self.features = features[kept]
        self._store(corpus, found[first[kept]], source[kept])
        rows = torch.full_like(first, -1).index_copy_(0, kept, positions(len(kept), kept))
        return found, take(rows, rule)

    def _collect(
        self, corpus: AlignedCorpus, lexicon: Lexicon, admit: SpanTest | None
    ) -> tuple[Occurrences, list[Tensor], list[Tensor]]:
        """All occurrences; the hashes of source, target and whole rule; two lexical weights."""

        def extracted(rows: Tensor) -> list[Tensor]:
            part = corpus[rows]
            found = extract(part, self.config, admit and partial(_in_batch, admit, rows))
            source, target, output = map(hash_rows, rule_sides(part, found))
            of_source, of_target = lexicon.token_weights(part)
            return [
                rows[found.pair].int(),
                found.spans,
                source,
                target,
                extend_hash(source, output),
                found.terminal_sum(part.target.with_values(of_target), TARGET),
                found.terminal_sum(part.source.with_values(of_source), SOURCE),
            ]

        batches = buckets(corpus.source.lengths, _TOKENS_PER_BATCH, 1)
        parts = spread_map(extracted, batches, self.offsets.device, "Extracting rules")
        joined = [torch.cat([part.pop(0) for part in parts]) for _ in range(len(parts[0]))]
        return Occurrences(*joined[:2]), joined[2:5], joined[5:]

    def _within_budget(self, kept: Tensor, found: Occurrences, count: Tensor) -> Tensor:
        """Over `max_rules`, drop the rules seen once that have two gaps, then those with one."""
        gaps = (found.spans[:, 1:, SOURCE, 1] > 0).sum(1)
        for most in (2, 1, 0):
            allowed = (count > 1) | (gaps <= most)
            if allowed.sum() <= self.config.max_rules:
                break
        return kept[allowed]

    def _store(self, corpus: AlignedCorpus, found: Occurrences, source: Tensor) -> None:
        opens = run_starts(source)
        outputs, patterns, prefixes = [], [], []
        for rows in positions(len(found), source).split(_RULES_PER_BATCH):
            sources, _, output = rule_sides(corpus, found[rows])
            outputs.append(output.with_values(output.values.int()))
            sources = sources[where_true(opens[rows])]
            patterns.append(hash_rows(sources))
            key = torch.zeros_like(sources.lengths)
            for length, symbol in enumerate(sources.padded().T, 1):
                key = extend_hash(key, symbol)
                prefixes.append(key[sources.lengths > length].unique())
        self.outputs.store(Ragged.cat(outputs))
        whole = torch.cat(patterns)
        keys = torch.cat([whole, *prefixes])
        self.patterns.store(keys[first_occurrences(keys)])
        sizes = torch.bincount(opens.cumsum(0) - 1, minlength=len(self.patterns))
        self.offsets = offsets_of(sizes)

    def match(self, sentences: Ragged, max_span: int, admit: SpanTest | None = None) -> Matches:
        """Grow every prefix of a source side by a word or a gap, one symbol a round."""
        config = self.config
        size = max(config.max_phrase, config.max_symbols if config.max_gaps else 0)
        sentence, key = sentences.owner, torch.zeros_like(sentences.values)
        bounds = sentences.rank[:, None].repeat(1, size + 1)
        is_gap = torch.zeros_like(bounds[:, 1:], dtype=torch.bool)
        results = []
        for k in range(size):
            limit = torch.minimum(take(sentences.lengths, sentence), bounds[:, 0] + max_span)
            room = limit - bounds[:, k]
            row = where_true(room > 0)
            symbol = sentences.values[sentences.offsets[sentence[row]] + bounds[row, k]]
            if config.max_gaps:
                symbol = torch.cat([symbol, torch.full_like(row, GAP)])
                row = row.repeat(2)
            key = extend_hash(take(key, row), symbol)
            pattern = self.patterns.find(key)
            grown, extra = expand(torch.where(symbol == GAP, take(room, row), 1) * (pattern >= 0))
            row, key, pattern = take(row, grown), take(key, grown), take(pattern, grown)
            sentence, bounds, is_gap = take(sentence, row), take(bounds, row), take(is_gap, row)
            bounds[:, k + 1 :] += extra[:, None] + 1
            is_gap[:, k] = take(symbol, grown) == GAP
            complete = self.rule_counts(pattern) > 0
            if admit is not None:
                fits = where_true(~is_gap[:, k] | admit(sentence, bounds[:, k : k + 2]))
                columns = sentence, pattern, bounds, is_gap, key, complete
                sentence, pattern, bounds, is_gap, key, complete = (take(x, fits) for x in columns)
                complete &= admit(sentence, bounds[:, [0, -1]])
            results.append(Matches(sentence, pattern, bounds, is_gap)[where_true(complete)])
        return Matches(*map(torch.cat, zip(*(vars(m).values() for m in results), strict=True)))

    def rule_counts(self, patterns: Tensor) -> Tensor:
        return take(self.offsets, patterns + 1) - take(self.offsets, patterns)
