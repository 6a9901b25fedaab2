"""The ways to translate each span of the input: matching rules, and fallbacks for single words."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.models.lexicon import Lexicon
from ebmt_torch.models.rules import Matches, RuleTable
from ebmt_torch.ops.hashing import hash_columns, pack
from ebmt_torch.ops.ragged import Ragged, expand, offsets_of, positions, take, where_true
from ebmt_torch.ops.segments import group, run_starts
from ebmt_torch.search.forest import HOLE, Labels
from ebmt_torch.text.vocabulary import NULL, UNK, is_copied, is_literal

# A chart has a node for each span and kind. A kind's remainder by TIERS, taken from -4 to 3,
# orders the nodes of one span: an option may have a gap as wide as itself only of a lower tier.
TIERS = 8
ITEM, INSERTED, FINISHED, PHRASE, PHRASES, COVER = range(-3, 3)
_LAST_RESORT = 100


@dataclass(frozen=True)
class Options:
    sentence: Tensor  # [O]
    # [O, 3, 2]: the start and end of the span, then of its gaps in target order; (0, 0) if missing
    spans: Tensor
    label: Tensor  # [O]
    labels: Labels
    kinds: Tensor | None = None  # [O, 3], likewise; None if all are PHRASE

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Options":
        kinds = None if self.kinds is None else take(self.kinds, rows)
        sentence, spans, label = (take(x, rows) for x in (self.sentence, self.spans, self.label))
        return Options(sentence, spans, label, self.labels, kinds)

    @staticmethod
    def cat(parts: list["Options"]) -> "Options":
        shifts = [sum(len(p.labels) for p in parts[:number]) for number in range(len(parts))]
        kinds = None
        if any(part.kinds is not None for part in parts):
            kinds = torch.cat(
                [p.spans.new_zeros(len(p), 3) if p.kinds is None else p.kinds for p in parts]
            )
        return Options(
            torch.cat([part.sentence for part in parts]),
            torch.cat([part.spans for part in parts]),
            torch.cat([part.label + shift for part, shift in zip(parts, shifts, strict=True)]),
            Labels.cat([part.labels for part in parts]),
            kinds,
        )


def copy_tokens(place: Tensor, word: Tensor) -> Tensor:
    """The output tokens that copy the source words `word`, at positions `place`."""
    return pack(place + 1, word.masked_fill(~is_literal(word), UNK))


def rule_options(inputs: Ragged, matches: Matches, table: RuleTable) -> Options:
    return numbered_rule_options(inputs, matches, table)[0]


def numbered_rule_options(
    inputs: Ragged, matches: Matches, table: RuleTable
) -> tuple[Options, Tensor]:
    """Also the table's row for each label."""
    # Matches of one pattern in one sentence share labels, unless they copy different literals.
    starts = matches.bounds[:, :-1]
    token = (take(inputs.offsets, matches.sentence)[:, None] + starts).clamp(
        max=len(inputs.values) - 1
    )
    words = inputs.values[token]
    copies = is_literal(words) & ~matches.is_gap & (matches.bounds.diff() > 0)
    key = hash_columns(matches.sentence, matches.pattern, *((starts + 1) * copies).T)
    shown, member = group(key)

    counts = table.rule_counts(take(matches.pattern, shown))
    instance, rank = expand(counts)
    match = take(shown, instance)
    rule = take(table.offsets, take(matches.pattern, match)) + rank
    outputs = table.outputs[rule]
    at = where_true(outputs.values < 0)
    label, symbol = take(outputs.owner, at), -1 - take(outputs.values, at)
    where = (take(match, label), symbol)
    is_gap = matches.is_gap[where]
    tokens = copy_tokens(starts[where], words[where]).masked_fill(is_gap, HOLE)
    outputs = outputs.with_values(outputs.values.index_copy(0, at, tokens))

    # gap_symbols[r, n] is the source symbol that fills label r's hole n, or -1.
    label, symbol = label[is_gap], symbol[is_gap]
    gap_symbols = rule.new_full((len(rule), 2), -1)
    gap_symbols[label, (~run_starts(label)).long()] = symbol
    shapes: dict[str, Tensor] = {}
    if table.config.max_gaps:
        first, second = gap_symbols.T
        shapes["gaps"] = (first >= 0).long() + (second >= 0)
        shapes["swaps"] = (second >= 0) & (second < first)
    labels = Labels(outputs, take(table.features, rule).float(), table.feature_names)
    labels = labels.with_features(rules=1, **shapes)

    match, rank = expand(take(counts, member))
    label = take(offsets_of(counts), take(member, match)) + rank
    spans = _spans(matches.bounds, match, gap_symbols, label)
    return Options(take(matches.sentence, match), spans, label, labels), rule


def _spans(bounds: Tensor, match: Tensor, gap_symbols: Tensor, label: Tensor) -> Tensor:
    """`Options.spans`. Each start and end travel as one int64, as gathering short rows is slow."""
    cuts = bounds.int()
    nothing = torch.zeros_like(cuts[:, :1])
    starts = torch.cat([cuts[:, :1], nothing, cuts[:, :-1]], 1)  # the whole, no gap, each symbol
    ends = torch.cat([cuts[:, -1:], nothing, cuts[:, 1:]], 1)
    table, row = torch.stack([starts, ends], 2).flatten().view(torch.long), match * starts.shape[1]
    places = [row, *(row + take(symbols, label) for symbols in (gap_symbols + 2).T.contiguous())]
    found = torch.stack([take(table, place) for place in places], 1)
    return found.view(torch.int32).view(-1, 3, 2).long()


def single_words(inputs: Ragged, token: Tensor, labels: Labels) -> Options:
    """Options with a label each, for the tokens `inputs.values[token]`."""
    spans = token.new_zeros(len(token), 3, 2)
    spans[:, 0] = inputs.rank[token, None] + positions(2, token)
    return Options(inputs.owner[token], spans, positions(len(token), token), labels)


def word_options(inputs: Ragged, matches: Matches, lexicon: Lexicon, first_added: int) -> Options:
    """Make sure that every word has a translation: from the lexicon, or else a copy of itself.

    A word that the corpus sometimes leaves untranslated may also be dropped.
    """
    words = inputs.values
    # An added word has rules that keep its translation whole. The LM would prefer a piece of it.
    cost = torch.where(words >= first_added, _LAST_RESORT, 1)
    start, end = matches.bounds[:, 0], matches.bounds[:, -1]
    has_rule = torch.zeros_like(words, dtype=torch.bool)
    has_rule[(take(inputs.offsets, matches.sentence) + start)[end - start == 1]] = True

    bare = where_true(~has_rule)
    entries = lexicon.translations[words[bare]]
    token = bare[entries.owner]
    forth, back = lexicon(words[token], entries.values).T
    from_lexicon = Labels.of(
        Ragged.from_lengths(entries.values, torch.ones_like(token)),
        lexicon_entries=cost[token],
        target_given_source=forth,
        lexical_target=forth,
        lexical_source=back,
    )

    copied = bare[entries.lengths == 0]
    tokens = copy_tokens(inputs.rank[copied], words[copied])
    copies = Labels.of(Ragged.from_lengths(tokens, torch.ones_like(copied)), copies=cost[copied])

    null = torch.full_like(words, NULL)
    dropped = where_true((lexicon.pairs.find(pack(words, null)) >= 0) & ~is_copied(words))
    chance, back = lexicon(words[dropped], null[dropped]).T
    nothing = Ragged.from_lengths(words[:0], torch.zeros_like(dropped))
    drops = Labels.of(
        nothing, deletions=cost[dropped], deletion_probability=chance, lexical_source=back
    )
    return Options.cat(
        [
            single_words(inputs, token, from_lexicon),
            single_words(inputs, copied, copies),
            single_words(inputs, dropped, drops),
        ]
    )


def translation_options(
    inputs: Ragged, table: RuleTable, lexicon: Lexicon, max_span: int, first_added: int = 1 << 31
) -> Options:
    """Words numbered `first_added` or higher came after training."""
    matches = table.match(inputs, max_span)
    fallbacks = word_options(inputs, matches, lexicon, first_added)
    return Options.cat([rule_options(inputs, matches, table), fallbacks])
