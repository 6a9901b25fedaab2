"""The table of translation rules: counted from a corpus, and matched against batches of input."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import GAP, RuleConfig, SpanTest, rule_sides
from ebmt_torch.models.grammar.rule_counts import CountedRules, RuleCounter, RuleScorer
from ebmt_torch.ops.hashing import extend_hash, hash_rows
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, positions, take, where_true
from ebmt_torch.ops.segments import (
    first_occurrences,
    run_starts,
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
_RULES_PER_BATCH = 1 << 17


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


def pattern_keys(patterns: Ragged) -> tuple[Tensor, Tensor]:
    """The hash of each pattern, and the distinct hashes of their proper prefixes."""
    key, prefixes = torch.zeros_like(patterns.lengths), []
    for length, symbol in enumerate(patterns.padded().T, 1):
        key = extend_hash(key, symbol)
        prefixes.append(key[patterns.lengths > length])
    return hash_rows(patterns), torch.cat(prefixes).unique()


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

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, lexicon: Lexicon, *scorers: RuleScorer) -> None:
        """The scorers' features follow RULE_FEATURES in the table."""
        self._store(corpus, RuleCounter(corpus, lexicon, self.config, scorers).count())

    def _store(self, corpus: AlignedCorpus, counted: CountedRules) -> None:
        opens, first = run_starts(counted.source), offsets_of(counted.place_counts)

        def spelled(rows: Tensor) -> tuple[Ragged, Tensor, Tensor]:
            sources, _, output = rule_sides(corpus, counted.places[take(first, rows)])
            keys = pattern_keys(sources[where_true(take(opens, rows))])
            return output.with_values(output.values.int()), *keys

        batches = positions(len(opens), opens).split(_RULES_PER_BATCH)
        outputs, patterns, prefixes = zip(*local_map(spelled, batches, opens.device), strict=True)
        self.store(opens, torch.cat([*patterns, *prefixes]), Ragged.cat(outputs), counted.features)

    def store(self, opens: Tensor, keys: Tensor, outputs: Ragged, features: Tensor) -> None:
        """`opens` marks each pattern's first rule. `keys` has the patterns, then their prefixes."""
        self.features = features
        self.outputs.store(outputs)
        self.patterns.store(keys[first_occurrences(keys)])
        self.offsets = offsets_of(torch.bincount(opens.cumsum(0) - 1, minlength=len(self.patterns)))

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
