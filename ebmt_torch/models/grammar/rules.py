"""The table of translation rules: counted from a corpus, and matched against batches of input.

A rule's source side is its *pattern*: a row of *symbols*, each a word or a gap. The table knows a
pattern by its hash, and has the hashes of all its prefixes too. So it works like a trie: a match
can grow by a symbol at a time, and stop as soon as no pattern begins that way.

On "je ne mange pas", the pattern "ne X pas" is found by way of "ne" and "ne X". The match has the
`bounds` 1, 2, 3, 4, and `is_gap` is true for symbol 1. The rule that translates it as "not X" has
the output [not, -2], where -1 - k stands for whatever fills symbol k.

The RULE_FEATURES are a rule's log probability in each direction, its lexical weight in each
direction, 1 / its count, and 1 / the count of its pattern.

Sentences are a `Ragged`: their word ids end to end, where `owner` gives each one's sentence and
`rank` its position there. A `KeyIndex` finds each hash's row, or -1. `take(a, i)` is `a[i]`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import RuleConfig, SpanTest, rule_sides
from ebmt_torch.models.grammar.rule_counts import CountedRules, RuleCounter, RuleScorer
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import HASH_BASE, extend_hash, scramble
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import (
    Ragged,
    count_each,
    expand,
    length_mask,
    offsets_of,
    positions,
    take,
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
    """M places where a pattern of up to S symbols fits the input."""

    sentence: Tensor  # [M]
    pattern: Tensor  # [M]: the source side's row
    bounds: Tensor  # [M, S+1]: symbol k covers bounds[k]:bounds[k+1]; the last column is the end
    is_gap: Tensor  # [M, S]

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Matches":
        return Matches(
            take(self.sentence, rows),
            take(self.pattern, rows),
            take(self.bounds, rows),
            take(self.is_gap, rows),
        )

    @staticmethod
    def cat(parts: list["Matches"]) -> "Matches":
        return Matches(
            torch.cat([part.sentence for part in parts]),
            torch.cat([part.pattern for part in parts]),
            torch.cat([part.bounds for part in parts]),
            torch.cat([part.is_gap for part in parts]),
        )


def pattern_keys(patterns: Ragged) -> tuple[Tensor, Tensor]:
    """Give the hash of each pattern, and the distinct hashes of their proper prefixes.

    hash(prefix + symbol) = hash(prefix) * HASH_BASE + scramble(symbol), and hash(nothing) = 0
    """
    keys = [torch.zeros_like(patterns.lengths)]
    for symbols in scramble(patterns.padded().T):
        keys.append(symbols.add(keys[-1], alpha=HASH_BASE))
    by_length = torch.stack(keys, 1)  # [patterns, 1 + longest]
    whole = by_length.gather(1, patterns.lengths[:, None])[:, 0]
    is_prefix = length_mask(patterns.lengths - 1, patterns.width)
    return whole, by_length[:, 1:][is_prefix].unique()


class RuleTable(Resizable):
    """A rule table, as in Moses.

    Pass `is_kept=False` for a table that serves just one batch. Its index is quicker to build.
    """

    def __init__(self, config: RuleConfig, is_kept: bool = True) -> None:
        super().__init__()
        self.config = config
        self.patterns = KeyIndex() if is_kept else SortedIndex()
        self.offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))  # a pattern's rules
        self.outputs = RaggedTable(torch.int32)  # words, and -1 - k for source symbol k's filling
        self.features: Tensor = nn.Buffer(torch.zeros(0, len(RULE_FEATURES), dtype=torch.half))

    def __len__(self) -> int:
        return len(self.outputs)

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, lexicon: Lexicon, *scorers: RuleScorer) -> None:
        """Extract and count all rules. The scorers' features follow RULE_FEATURES in the table."""
        self._store(corpus, RuleCounter(corpus, lexicon, self.config, scorers).count())

    def _store(self, corpus: AlignedCorpus, counted: CountedRules) -> None:
        """Spell out each counted rule from its first place in the corpus, and keep them all."""
        opens_pattern = run_starts(counted.source)
        first_place = offsets_of(counted.place_counts)

        def spell(rules: Tensor) -> tuple[Ragged, Tensor, Tensor]:
            source, _, output = rule_sides(corpus, counted.places[take(first_place, rules)])
            keys, prefix_keys = pattern_keys(source[where_true(take(opens_pattern, rules))])
            return output.with_values(output.values.int()), keys, prefix_keys

        device = opens_pattern.device
        rules = positions(len(opens_pattern), opens_pattern)
        batches = rules.split(_RULES_PER_BATCH * gpu_batch_factor(device))
        outputs = []
        keys = []
        prefix_keys = []
        for batch_outputs, batch_keys, batch_prefix_keys in local_map(spell, batches, device):
            outputs.append(batch_outputs)
            keys.append(batch_keys)
            prefix_keys.append(batch_prefix_keys)
        all_keys = torch.cat(keys + prefix_keys)
        self.store(opens_pattern, all_keys, Ragged.cat(outputs), counted.features)

    def store(self, opens_pattern: Tensor, keys: Tensor, outputs: Ragged, features: Tensor) -> None:
        """Keep rules that are sorted by pattern. `opens_pattern` marks each pattern's first rule.

        `keys` has the hashes of the patterns, then of their prefixes. A mere prefix has no rules.
        """
        self.features = features
        self.outputs.store(outputs)
        self.patterns.store(take(keys, first_occurrences(keys)))
        pattern_of_rule = opens_pattern.cumsum(0) - 1
        self.offsets = offsets_of(count_each(pattern_of_rule, len(self.patterns)))

    def match(self, sentences: Ragged, max_span: int, admit: SpanTest | None = None) -> Matches:
        """Find every place where a pattern fits, over at most `max_span` words.

        The empty prefix matches before every word. Each round then adds one symbol:

            u matches i:j,  the table has the prefix u w,  word j is w   =>  u w matches i:j+1
            u matches i:j,  the table has the prefix u X,  any k > j     =>  u X matches i:k

        With `admit`, the span of each gap and of the whole match must pass that test.
        """
        config = self.config
        most_symbols = max(config.max_phrase, config.max_symbols if config.max_gaps else 0)
        words = pad(sentences.values, (0, 1))  # a match may end at the last word
        sentence = sentences.owner
        key = torch.zeros_like(sentences.values)
        bounds = sentences.rank[:, None].repeat(1, most_symbols + 1)
        is_gap = torch.zeros_like(bounds[:, 1:], dtype=torch.bool)
        rounds = []
        for symbol in range(most_symbols):
            count = len(key)
            end = bounds[:, symbol]
            latest_end = torch.minimum(take(sentences.lengths, sentence), bounds[:, 0] + max_span)
            room = latest_end - end

            # There are 2 * count tries: each match with its next word, then each with a gap.
            word = take(words, take(sentences.offsets, sentence) + end)
            next_symbols = torch.stack([word, torch.full_like(word, NONTERMINAL)])
            key = extend_hash(key, next_symbols).view(-1)
            pattern = self.patterns.find(key)
            # A word has one width. A gap has every width that there is room for.
            width_counts = torch.cat([room.clamp(max=1), room]) * (pattern >= 0)
            attempt, extra_width = expand(width_counts)

            parent = attempt % max(count, 1)
            key = take(key, attempt)
            matches = Matches(
                take(sentence, parent),
                take(pattern, attempt),
                take(bounds, parent),
                take(is_gap, parent),
            )
            matches.bounds[:, symbol + 1 :] += extra_width[:, None] + 1
            matches.is_gap[:, symbol] = attempt >= count
            if admit is not None:
                span = matches.bounds[:, symbol : symbol + 2]
                kept = where_true(~matches.is_gap[:, symbol] | admit(matches.sentence, span))
                matches = matches[kept]
                key = take(key, kept)
            rounds.append(matches)
            if not len(matches):
                break
            sentence = matches.sentence
            bounds = matches.bounds
            is_gap = matches.is_gap

        matches = Matches.cat(rounds)
        is_complete = self.rule_counts(matches.pattern) > 0
        if admit is not None:
            is_complete &= admit(matches.sentence, matches.bounds[:, [0, -1]])
        return matches[where_true(is_complete)]

    def rule_counts(self, patterns: Tensor) -> Tensor:
        """How many rules each of these patterns has."""
        return take(self.offsets, patterns + 1) - take(self.offsets, patterns)
