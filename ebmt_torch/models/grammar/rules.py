"""The table of translation rules: counted from a corpus, and matched against batches of input."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import RuleConfig, SpanTest, rule_sides
from ebmt_torch.models.grammar.rule_counts import CountedRules, RuleCounter, RuleScorer
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import HASH_BASE, extend_hash, scramble
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import (
    Ragged,
    expand,
    length_mask,
    offsets_of,
    positions,
    take,
    tally_of,
    where_true,
)
from ebmt_torch.ops.segments import (
    first_occurrences,
    run_starts,
)
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, SortedIndex
from ebmt_torch.text.vocabulary import NONTERMINAL

RULE_FEATURES = (
    "target_given_source",
    "source_given_target",
    "lexical_target",
    "lexical_source",
    "rarity",
    "source_rarity",
)
_RULES_PER_BATCH = 1 << 17  # that are spelled out at once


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
    keys = [torch.zeros_like(patterns.lengths)]
    for mixed in scramble(patterns.padded().T):
        keys.append(mixed.add(keys[-1], alpha=HASH_BASE))
    table = torch.stack(keys, 1)
    is_prefix = length_mask(patterns.lengths - 1, patterns.width)
    return table.gather(1, patterns.lengths[:, None])[:, 0], table[:, 1:][is_prefix].unique()


class RuleTable(Resizable):
    """A rule table, as in Moses. Source sides are kept only as hashes, with all their prefixes."""

    def __init__(self, config: RuleConfig, is_kept: bool = True) -> None:
        super().__init__()
        self.config = config
        self.patterns = KeyIndex() if is_kept else SortedIndex()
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
        opens = run_starts(counted.source)
        first = offsets_of(counted.place_counts)

        def spelled(rows: Tensor) -> tuple[Ragged, Tensor, Tensor]:
            sources, _, output = rule_sides(corpus, counted.places[take(first, rows)])
            keys = pattern_keys(sources[where_true(take(opens, rows))])
            return output.with_values(output.values.int()), *keys

        batches = positions(len(opens), opens).split(_RULES_PER_BATCH * growth(opens.device))
        outputs, patterns, prefixes = zip(*local_map(spelled, batches, opens.device), strict=True)
        self.store(opens, torch.cat([*patterns, *prefixes]), Ragged.cat(outputs), counted.features)

    def store(self, opens: Tensor, keys: Tensor, outputs: Ragged, features: Tensor) -> None:
        """`opens` marks each pattern's first rule. `keys` has the patterns, then their prefixes."""
        self.features = features
        self.outputs.store(outputs)
        self.patterns.store(take(keys, first_occurrences(keys)))
        self.offsets = offsets_of(tally_of(opens.cumsum(0) - 1, len(self.patterns)))

    def match(self, sentences: Ragged, max_span: int, admit: SpanTest | None = None) -> Matches:
        """Grow every prefix of a source side by a word or a gap, one symbol a round."""
        config = self.config
        size = max(config.max_phrase, config.max_symbols if config.max_gaps else 0)
        sentence = sentences.owner
        key = torch.zeros_like(sentences.values)
        bounds = sentences.rank[:, None].repeat(1, size + 1)
        is_gap = torch.zeros_like(bounds[:, 1:], dtype=torch.bool)
        words = pad(sentences.values, (0, 1))
        results = []
        for k in range(size):
            room = (
                torch.minimum(take(sentences.lengths, sentence), bounds[:, 0] + max_span)
                - bounds[:, k]
            )
            word = take(words, take(sentences.offsets, sentence) + bounds[:, k])
            key = extend_hash(key, torch.stack([word, torch.full_like(word, NONTERMINAL)])).view(-1)
            pattern = self.patterns.find(key)
            grown, extra = expand(torch.cat([room.clamp(max=1), room]) * (pattern >= 0))
            row = grown % max(len(word), 1)
            key = take(key, grown)
            pattern = take(pattern, grown)
            sentence = take(sentence, row)
            bounds = take(bounds, row)
            is_gap = take(is_gap, row)
            bounds[:, k + 1 :] += extra[:, None] + 1
            is_gap[:, k] = grown >= len(word)
            if admit is not None:
                fits = where_true(~is_gap[:, k] | admit(sentence, bounds[:, k : k + 2]))
                columns = sentence, pattern, bounds, is_gap, key
                sentence, pattern, bounds, is_gap, key = (take(x, fits) for x in columns)
            results.append((sentence, pattern, bounds, is_gap))
            if not len(key):
                break
        found = Matches(*map(torch.cat, zip(*results, strict=True)))
        complete = self.rule_counts(found.pattern) > 0
        if admit is not None:
            complete &= admit(found.sentence, found.bounds[:, [0, -1]])
        return found[where_true(complete)]

    def rule_counts(self, patterns: Tensor) -> Tensor:
        return take(self.offsets, patterns + 1) - take(self.offsets, patterns)
