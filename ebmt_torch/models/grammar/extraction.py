"""Cutting phrase pairs, and rules with up to two gaps, out of aligned sentences (Chiang, 2007).

A source span and a target span are a *phrase pair* if some link joins them, and no link leads from
inside one to outside the other. A span is *tight* if its first and last word have links. Rules
follow by two deductions, where a *gap* X is a nonterminal:

    <f, e> is a phrase pair                                       =>  X -> <f, e>
    X -> <f1 f f2, e1 e e2>, and <f, e> is a tight phrase pair    =>  X -> <f1 X f2, e1 X e2>

Two gaps never stand side by side in the source. A rule's *symbols* are its words and its gaps.
A *token* is a word's index in a whole side of the corpus, and a *position* that in its sentence.

Take "ne mange pas / does not eat", where "ne" and "pas" link to "not", and "mange" to "eat":

    <mange, eat>                    is a tight phrase pair
    <ne, not>                       is no phrase pair, as "not" also links to "pas"
    <ne mange pas, not eat>         is a tight phrase pair, and gives the rule <ne X pas, not X>
    <ne mange pas, does not eat>    is a phrase pair, but not tight, as "does" has no link

An `AlignedCorpus` has each side as a `Ragged`: all word ids end to end in `values`, where `owner`
gives a token's sentence and `rank` its position. The corpus' `tokens` are the two ends of each
link. A *literal* is a number, a URL or the like, which a rule can only copy. `take(a, i)` is
`a[i]`, and `expand([2, 1])` gives the indices of two nested loops: [0, 0, 1] and [0, 1, 0].

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, a letter is a size that varies from call to call, and `_` one that does not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import (
    Ragged,
    cells,
    count_each,
    expand,
    length_mask,
    offsets_of,
    positions,
    take,
    where_true,
)
from ebmt_torch.ops.segments import run_starts
from ebmt_torch.text.vocabulary import NONTERMINAL, is_literal

SOURCE = 0  # the index of this side, wherever a tensor has both
TARGET = 1  # likewise
SpanTest = Callable[[Tensor, Tensor], Tensor]  # sentences [N] and spans [N, 2] to a mask [N]
_LOOSE_WORDS = 2  # how many unaligned target words a phrase may take in at each edge
_PAST_ALL = 1 << 30  # a position after the end of any sentence
_POSITION_BITS = 20  # enough for a position, where it shares a number with its sentence


@dataclass
class RuleConfig:
    """The limits on the size and number of rules. A gap is a nonterminal."""

    max_gaps: int = 2  # of a rule: 0, 1 or 2
    max_span: int = 10  # source words under a rule with gaps, in training
    max_symbols: int = 5  # source words and gaps of a rule with gaps
    max_phrase: int = 7  # source words of a rule without gaps
    max_target: int = 10  # the length of a rule's target side
    per_source: int = 20  # the translations that are kept for a source side
    rare_gaps: int = 2  # the most gaps of a rule that was seen only once
    # Past this many in a table, rules with gaps that were seen once are dropped.
    max_rules: int = 8_000_000
    discount: float = 0.6  # taken from every count

    def __post_init__(self) -> None:
        require_choice("rules.max_gaps", str(self.max_gaps), ("0", "1", "2"))
        require_at_least(0, rare_gaps=self.rare_gaps)
        require_at_least(1, max_span=self.max_span, max_symbols=self.max_symbols)
        require_at_least(1, max_phrase=self.max_phrase, max_target=self.max_target)
        require_at_least(1, per_source=self.per_source, max_rules=self.max_rules)
        if not 0 <= self.discount < 1:
            raise EbmtError(f"rules.discount must be in [0, 1), not {self.discount}")


@dataclass
class GrammarConfig(RuleConfig):
    """The keys under `model.rules`."""

    # Rules are cut for each input from an index of the corpus, from `sample` places of a pattern.
    # If not, all of them are counted in training, into a table. That suits only a small corpus.
    on_demand: bool = True
    sample: int = 300  # the places of a source side that its rules are cut from
    # With `few`, a rule has one gap between words, or else gaps at its edges that change places.
    # Glue does the work of the others, as any row of phrases may then fill a gap. On demand only.
    shapes: str = "all"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("rules.shapes", self.shapes, ("all", "few"))
        require_at_least(1, **{"rules.sample": self.sample})


@dataclass(frozen=True)
class Occurrences:
    """N places where rules stand in a corpus."""

    pair: Tensor  # [N]: the sentence pair
    # [N, 3, 2, 2]: (whole, first gap, second gap) x (source, target) x (start, end).
    # Gaps are in source order, and a missing one is (0, 0).
    spans: Tensor

    def __len__(self) -> int:
        return len(self.pair)

    def __getitem__(self, rows: Tensor) -> "Occurrences":
        return Occurrences(take(self.pair, rows), take(self.spans, rows))

    def terminal_sum(self, tokens: Ragged, side: int) -> Tensor:
        """[N]: sum `tokens`, which has a value for each token, over each rule's words.

        The words that its gaps cover do not count.
        """
        # The sum over a span is the running sum at its end, less that at its start.
        running = pad(tokens.values.double().cumsum(0), (1, 0))
        bounds = take(tokens.offsets, self.pair)[:, None, None] + self.spans[:, :, side]
        sums = take(running, bounds.flatten()).view(-1, 3, 2).diff()[:, :, 0]
        whole, first_gap, second_gap = sums.unbind(1)
        return (whole - first_gap - second_gap).float()

    def symbols(self, side: int) -> tuple[Ragged, Tensor]:
        """Give the position in its sentence at which each symbol starts, and its gap's number.

        That number is 1 or 2, or 0 for a word. So the span 3:8 with a gap at 4:7 has the
        positions [3, 4, 7] and the numbers [0, 1, 0].
        """
        return self._list_symbols(torch.zeros_like(self.pair), side)

    def tokens(self, words: Ragged, side: int) -> tuple[Ragged, Tensor]:
        """Give `symbols`, with indices into the `words` of that side in place of positions."""
        return self._list_symbols(take(words.offsets, self.pair), side)

    def _list_symbols(self, sentence_start: Tensor, side: int) -> tuple[Ragged, Tensor]:
        lengths, layout = _symbol_layout(self.spans, side)
        offsets = offsets_of(lengths)
        owner = torch.repeat_interleave(lengths)
        places, gap = _symbol_places(layout, sentence_start, offsets[:-1], owner)
        return Ragged(places, offsets).knowing(lengths=lengths, owner=owner), gap


def _hidden_words(gap: Tensor) -> Tensor:
    """A gap [N, 2] is one symbol, and so hides all its words but the first. This counts them."""
    return (gap[:, 1] - gap[:, 0] - 1).clamp(min=0)


@fused(simd=False, spans="N _ _ _")
def _symbol_layout(spans: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Give the number of each rule's symbols on one side [N], and its layout there [N, 5].

    That is where it starts, and for each gap, which symbol it is (or -1) and the words it hides.
    """
    whole, first, second = spans[:, :, side].int().unbind(1)  # [N, 2] each
    start = whole[:, 0]
    columns = [start]
    for gap, other in ((first, second), (second, first)):
        # In the target, either gap may come first.
        hidden_before = _hidden_words(other) * (other[:, 0] < gap[:, 0])
        rank = torch.where(gap[:, 1] > 0, gap[:, 0] - start - hidden_before, -1)
        columns += [rank, _hidden_words(gap)]
    lengths = whole[:, 1] - start - _hidden_words(first) - _hidden_words(second)
    return lengths.long(), torch.stack(columns, 1)


@fused(simd=False, layout="N _", sentence_start="N", first_symbol="N", owner="S")
def _symbol_places(
    layout: Tensor, sentence_start: Tensor, first_symbol: Tensor, owner: Tensor
) -> tuple[Tensor, Tensor]:
    """Give the place [S] and the gap's number [S] of each symbol. `owner` [S] says whose it is."""
    start, first_rank, first_hidden, second_rank, second_hidden = layout.unbind(1)
    rank = positions(owner.shape[0], owner) - take(first_symbol, owner)
    past_first = rank - take(first_rank, owner)  # how many symbols after that gap it stands
    past_second = rank - take(second_rank, owner)
    place = take(sentence_start + start, owner) + rank
    place = place + take(first_hidden, owner) * (past_first > 0)
    place = place + take(second_hidden, owner) * (past_second > 0)
    gap = (past_first == 0).byte() + 2 * (past_second == 0).byte()
    return place, gap


class SpanTargets(NamedTuple):
    """The target span of every source span. Each is [source tokens, widths], from the width 1."""

    start: Tensor  # a position in the target sentence
    end: Tensor  # both are 0 if the source span is in no phrase pair
    is_tight: Tensor  # of the source span


class PhrasePairs(NamedTuple):
    """N phrase pairs, sorted by sentence pair and source start."""

    pair: Tensor  # [N]
    spans: Tensor  # [N, 2, 2]: (source, target) x (start, end)
    is_tight: Tensor  # [N, 2]: by side


class RuleSides(NamedTuple):
    """The symbols of rules, with a row for each rule. A gap is NONTERMINAL."""

    source: Ragged
    target: Ragged
    # The target again, but -1 - k stands for whatever fills source symbol k: the translation of a
    # gap, or a literal (a number, URL or the like) to copy.
    output: Ragged


def span_targets(corpus: AlignedCorpus, max_span: int) -> SpanTargets:
    """Find the target words that each source span of up to `max_span` words links to.

        start[i, width] = min(start[i, width - 1], the first link of word i + width - 1)
        end[i, width]   = max(end[i, width - 1], 1 + the last link of word i + width - 1)

    All links of the source span land in start:end. So if that holds no more links than the source
    span has, none of them leads outside, and the two are a phrase pair.
    """
    source = corpus.source
    target = corpus.target
    source_token, target_token = corpus.tokens  # of each link
    target_position = unpack(corpus.links.values)[1].int()
    link_counts = count_each(source_token, len(source.values)).int()

    def windows(values: Tensor, fill: int) -> Tensor:
        """[tokens, max_span]: the value of each token, and of those that follow it."""
        return pad(values, (0, max_span - 1), value=fill).unfold(0, max_span, 1)

    start = torch.full_like(link_counts, _PAST_ALL)
    start.scatter_reduce_(0, source_token, target_position, "amin")
    end = torch.zeros_like(link_counts)
    end.scatter_reduce_(0, source_token, target_position + 1, "amax")
    start = windows(start, _PAST_ALL).cummin(1).values
    end = windows(end, 0).cummax(1).values

    # A span must stay in its sentence, and have a link.
    is_valid = length_mask(take(source.lengths, source.owner) - source.rank, max_span) & (end > 0)
    start = start * is_valid
    end = end * is_valid

    sentence_start = take(target.offsets, source.owner)[:, None]
    links_before = offsets_of(count_each(target_token, len(target.values)))  # by target token
    bounds = sentence_start + torch.stack([start, end])
    before_start, before_end = take(links_before, bounds.view(-1)).view(bounds.shape)
    del bounds  # it is large
    is_consistent = windows(link_counts, 0).cumsum(1) == before_end - before_start

    has_link = link_counts > 0
    is_tight = has_link[:, None] & windows(has_link, 0)
    return SpanTargets(start * is_consistent, end * is_consistent, is_tight)


def loosened(target: Ragged, origins: Tensor, pair: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """List each target span [N, 2], and then its variants that take in unlinked words at an edge.

    Gives the row of `span` that each comes from, and the spans. `origins` has a number for each
    target token, which is -1 if it has no link.
    """
    left_choices, right_choices = _edge_choices(target.offsets, origins, pair, span)
    row, variant = expand(left_choices * right_choices)
    return row, _widened(span, left_choices, row, variant)


@fused(simd=False, offsets="B", origins="T", pair="N", span="N _")
def _edge_choices(
    offsets: Tensor, origins: Tensor, pair: Tensor, span: Tensor
) -> tuple[Tensor, Tensor]:
    """For each span's left and right edge [N]: one more than the unlinked words in a row there."""
    sentence_start = take(offsets, pair)
    sentence_end = take(offsets, pair + 1)

    def choices_from(token: Tensor, step: int) -> Tensor:
        can_grow = torch.ones_like(token, dtype=torch.bool)
        choices = torch.ones_like(token)
        for _ in range(_LOOSE_WORDS):
            in_sentence = (token >= sentence_start) & (token < sentence_end)
            can_grow &= in_sentence & (take(origins, token * in_sentence) < 0)
            choices = choices + can_grow
            token = token + step
        return choices

    left_choices = choices_from(sentence_start + span[:, 0] - 1, -1)
    right_choices = choices_from(sentence_start + span[:, 1], 1)
    return left_choices, right_choices


def _widened(span: Tensor, left_choices: Tensor, row: Tensor, variant: Tensor) -> Tensor:
    """Give each variant's span, where variant = words on the right * left_choices + on the left."""
    left_choices = take(left_choices, row)
    shifts = torch.stack([-(variant % left_choices), variant // left_choices], 1)
    return take(span, row) + shifts


def phrase_pairs(corpus: AlignedCorpus, max_span: int) -> PhrasePairs:
    """List all phrase pairs of up to `max_span` source words."""
    targets = span_targets(corpus, max_span)
    token, column = targets.end.nonzero().T  # a span's column is its width less one
    pair = take(corpus.source.owner, token)
    start = take(corpus.source.rank, token)
    tight_target = torch.stack(
        [cells(targets.start, token, column), cells(targets.end, token, column)], 1
    ).long()
    row, target = loosened(corpus.target, corpus.origins, pair, tight_target)
    source = take(torch.stack([start, start + column + 1], 1), row)
    source_is_tight = take(cells(targets.is_tight, token, column), row)
    target_is_tight = run_starts(row)  # of a span's variants, the tight one comes first
    is_tight = torch.stack([source_is_tight, target_is_tight], 1)
    return PhrasePairs(take(pair, row), torch.stack([source, target], 1), is_tight)


def _with_gaps(
    pair: Tensor, spans: Tensor, may_be_gap: Tensor, config: RuleConfig
) -> list[Occurrences]:
    """Replace one or two phrase pairs inside a phrase pair by gaps.

    Below, `whole`, `first` and `second` are rows of the phrase pairs: the outer one, and its gaps.
    """
    # With the sentence in the high bits, the starts are sorted through the whole batch.
    start, end = (spans[:, SOURCE] + (pair << _POSITION_BITS)[:, None]).T.contiguous()
    gap_rows = where_true(may_be_gap)
    gap_start = start[gap_rows]
    gap_end = end[gap_rows]

    def gaps_within(earliest: Tensor, latest: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
        """Find the possible gaps that start in [earliest, latest] and end by `limit`.

        Gives, for each, its index in the arguments and its row of the phrase pairs.
        """
        low = torch.searchsorted(gap_start, earliest)
        high = torch.searchsorted(gap_start, torch.minimum(latest, limit - 1), right=True)
        query, rank = expand((high - low).clamp(min=0))
        gap = take(low, query) + rank
        inside = take(gap_end, gap) <= take(limit, query)
        return query[inside], take(gap_rows, gap[inside])

    max_symbols = config.max_symbols
    whole = where_true(end - start <= config.max_span)
    query, first = gaps_within(start[whole], start[whole] + max_symbols - 1, end[whole])
    whole = whole[query]
    leading = start[first] - start[whole] + 1  # symbols up to and including the first gap
    is_short = leading + end[whole] - end[first] <= max_symbols
    rules = [torch.stack([whole, first, torch.full_like(first, -1)], 1)[is_short]]

    if config.max_gaps == 2:
        # At least one word stands between the gaps.
        query, second = gaps_within(
            end[first] + 1, end[first] + max_symbols - leading - 1, end[whole]
        )
        whole = whole[query]
        first = first[query]
        leading = leading[query] + start[second] - end[first] + 1  # now through the second gap
        is_short = leading + end[whole] - end[second] <= max_symbols
        rules.append(torch.stack([whole, first, second], 1)[is_short])

    table = pad(spans, (0, 0, 0, 0, 0, 1)).short()  # adds row -1, of zeros, for a missing gap
    return [Occurrences(pair[rows[:, 0]], table[rows]) for rows in rules]


def extract(
    corpus: AlignedCorpus, config: RuleConfig, admit: SpanTest | None = None
) -> Occurrences:
    """List every occurrence of a usable rule within the limits.

    With `admit`, the source spans of a rule and of its gaps must pass that test. A gap's source
    span then need not be tight.
    """
    longest = max(config.max_span, config.max_phrase) if config.max_gaps else config.max_phrase
    pair, spans, is_tight = phrase_pairs(corpus, longest)
    may_be_gap = is_tight.all(1)
    if admit is not None:
        is_admitted = admit(pair, spans[:, SOURCE])
        pair = pair[is_admitted]
        spans = spans[is_admitted]
        may_be_gap = is_tight[is_admitted, TARGET]

    is_short = spans[:, SOURCE].diff()[:, 0] <= config.max_phrase
    phrase_spans = pad(spans[is_short, None], (0, 0, 0, 0, 0, 2)).short()  # adds two missing gaps
    parts = [Occurrences(pair[is_short], phrase_spans)]
    if config.max_gaps:
        parts += _with_gaps(pair, spans, may_be_gap, config)
    rules = Occurrences(
        torch.cat([part.pair for part in parts]), torch.cat([part.spans for part in parts])
    )

    ones = corpus.target.with_values(torch.ones_like(corpus.target.values))
    target_words = rules.terminal_sum(ones, TARGET)
    return rules[where_true(is_sound(corpus, rules) & (target_words <= config.max_target))]


def is_sound(corpus: AlignedCorpus, rules: Occurrences) -> Tensor:
    """[N]: whether a rule is usable: it has a linked word, and no literal that one side lacks."""
    has_link = count_each(corpus.tokens[TARGET], len(corpus.target.values)) > 0
    is_usable = rules.terminal_sum(corpus.target.with_values(has_link), TARGET) > 0
    for side in (SOURCE, TARGET):
        is_usable &= rules.terminal_sum(corpus.stranded(side), side) == 0
    return is_usable


def rule_sides(corpus: AlignedCorpus, rules: Occurrences) -> RuleSides:
    """Spell out the rules at these places of the corpus."""

    def spell(words: Ragged, tokens: Ragged, gap: Tensor) -> Ragged:
        symbols = take(words.values, tokens.values).masked_fill(gap > 0, NONTERMINAL)
        return tokens.with_values(symbols)

    tokens, gap = rules.tokens(corpus.source, SOURCE)
    source = spell(corpus.source, tokens, gap)
    tokens, gap = rules.tokens(corpus.target, TARGET)
    target = spell(corpus.target, tokens, gap)
    output = rule_outputs(rules, target, gap, take(corpus.origins, tokens.values))
    return RuleSides(source, target, output)


def rule_outputs(rules: Occurrences, symbols: Ragged, gap: Tensor, origins: Tensor) -> Ragged:
    """Replace each gap and literal of the target `symbols` by -1 - k, where k is its source symbol.

    For each symbol, `gap` is its gap's number or 0, and `origins` the source position it links to.
    """
    source_spans = rules.spans[:, :, SOURCE].int()
    outputs = _references(source_spans, symbols.owner, symbols.values, gap, origins)
    return symbols.with_values(outputs)


@fused(simd=False, spans="N _ _", owner="S", symbols="S", gap="S", origins="S")
def _references(
    spans: Tensor, owner: Tensor, symbols: Tensor, gap: Tensor, origins: Tensor
) -> Tensor:
    """`rule_outputs` for S symbols, each of the rule `owner` with the source `spans` [N, 3, 2]."""
    whole, first, second = spans.unbind(1)
    first_start = take(first[:, 0], owner)
    second_start = take(second[:, 0], owner)
    position = origins * (gap == 0) + first_start * (gap == 1) + second_start * (gap == 2)
    source_symbol = position - take(whole[:, 0], owner)
    source_symbol = source_symbol - take(_hidden_words(first), owner) * (first_start < position)
    source_symbol = source_symbol - take(_hidden_words(second), owner) * (second_start < position)
    return torch.where((gap > 0) | is_literal(symbols), -1 - source_symbol, symbols)
