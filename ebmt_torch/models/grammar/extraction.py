"""Cutting phrase pairs, and rules with up to two gaps, out of aligned sentences (Chiang, 2007)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.hashing import unpack
from ebmt_torch.ops.ragged import (
    Ragged,
    cells,
    expand,
    length_mask,
    offsets_of,
    take,
    tally_of,
    where_true,
)
from ebmt_torch.ops.segments import run_starts
from ebmt_torch.ops.tables import lookup
from ebmt_torch.text.vocabulary import NONTERMINAL, is_literal

SOURCE = 0  # the index of this side, wherever a tensor has both
TARGET = 1  # likewise
SpanTest = Callable[[Tensor, Tensor], Tensor]  # sentences [N] and spans [N, 2] to a mask [N]
_LOOSE_WORDS = 2  # how many unaligned target words a phrase may take in at each edge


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
    """Where rules stand in a corpus."""

    pair: Tensor  # [N]
    # [N, 3, 2, 2]: (whole, first gap, second gap) x (source, target) x (start, end).
    # Gaps are in source order, and a missing one is (0, 0).
    spans: Tensor

    def __len__(self) -> int:
        return len(self.pair)

    def __getitem__(self, rows: Tensor) -> "Occurrences":
        return Occurrences(take(self.pair, rows), take(self.spans, rows))

    def terminal_sum(self, tokens: Ragged, side: int) -> Tensor:
        """[N]: the sum of a value of each token, over the rule's words outside its gaps."""
        running = pad(tokens.values.double().cumsum(0), (1, 0))
        bounds = take(tokens.offsets, self.pair)[:, None, None] + self.spans[:, :, side]
        sums = take(running, bounds.flatten()).view(-1, 3, 2).diff()[:, :, 0]
        return (sums[:, 0] - sums[:, 1] - sums[:, 2]).float()

    def symbols(self, side: int) -> tuple[Ragged, Tensor]:
        """The position in its sentence at which each symbol starts, and its gap (0, 1 or 2)."""
        start, end = self.spans[:, :, side].long().permute(2, 1, 0).contiguous()  # [3, N]
        hidden = (end[1:] - start[1:] - 1).clamp(min=0)  # the words of a gap after its first
        lengths = end[0] - start[0] - hidden.sum(0)
        owner, rank = expand(lengths)
        place = take(start[0], owner) + rank
        gap = torch.zeros_like(rank)
        for number in (1, 2):
            other = 3 - number
            skipped = hidden[other - 1] * (start[other] < start[number])
            at = torch.where(end[number] > 0, start[number] - start[0] - skipped, -1)
            at = take(at, owner)
            place += take(hidden[number - 1], owner) * (rank > at)
            gap.masked_fill_(rank == at, number)
        return Ragged.from_lengths(place, lengths), gap

    def tokens(self, words: Ragged, side: int) -> tuple[Ragged, Tensor]:
        """`symbols`, as indices into the words of that side of the corpus."""
        places, gap = self.symbols(side)
        first = take(take(words.offsets, self.pair), places.owner)
        return places.with_values(first + places.values), gap

    def symbol_index(self, rows: Tensor, place: Tensor) -> Tensor:
        """Which source symbol of occurrence `rows` starts at position `place` of its sentence."""
        start, end = take(self.spans, rows)[:, :, SOURCE].long().unbind(2)
        hidden = (end - start - 1).clamp(min=0) * (start < place[:, None])
        return place - start[:, 0] - hidden[:, 1:].sum(1)


def span_targets(corpus: AlignedCorpus, max_span: int) -> tuple[Tensor, Tensor, Tensor]:
    """[tokens, max_span] each, for the source span of each start and width less one.

    The start and end of its linked target words, both 0 if those also link outside the span;
    and whether it is tight, which is that its first and last word have links.
    """
    source = corpus.source
    target = corpus.target
    (i, j) = corpus.tokens
    place = unpack(corpus.links.values)[1].int()
    far = 1 << 30
    fan_out = tally_of(i, len(source.values)).int()

    def windows(values: Tensor, fill: int) -> Tensor:
        return pad(values, (0, max_span - 1), value=fill).unfold(0, max_span, 1)

    low = torch.full_like(fan_out, far).scatter_reduce_(0, i, place, "amin")
    high = torch.zeros_like(fan_out).scatter_reduce_(0, i, place + 1, "amax")
    low = windows(low, far).cummin(1).values
    high = windows(high, 0).cummax(1).values
    fits = length_mask(take(source.lengths, source.owner) - source.rank, max_span) & (high > 0)
    low = low * fits
    high = high * fits
    first = take(target.offsets, source.owner)[:, None]
    running = offsets_of(tally_of(j, len(target.values)))
    before, through = take(running, (first + torch.stack([low, high])).view(-1)).view(2, *low.shape)
    closed = windows(fan_out, 0).cumsum(1) == through - before
    return low * closed, high * closed, (fan_out > 0)[:, None] & windows(fan_out > 0, 0)


def loosened(target: Ragged, origins: Tensor, pair: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """Target spans [N, 2], and those that take in unlinked words at their edges, tight first.

    Returns the row that each comes from, and the spans. `origins` is -1 for an unlinked word.
    """
    first = take(target.offsets, pair)
    last = take(target.offsets, pair + 1)
    choices = []
    for at, step in ((first + span[:, 0] - 1, -1), (first + span[:, 1], 1)):
        free = torch.ones_like(at, dtype=torch.bool)
        count = torch.ones_like(at)
        for _ in range(_LOOSE_WORDS):
            free &= (at >= first) & (at < last) & (lookup(origins, at, 0) < 0)
            count = count + free
            at = at + step
        choices.append(count)
    row, variant = expand(choices[0] * choices[1])
    left = take(choices[0], row)
    return row, take(span, row) + torch.stack([-(variant % left), variant // left], 1)


def phrase_pairs(corpus: AlignedCorpus, max_span: int) -> tuple[Tensor, Tensor, Tensor]:
    """Consistent phrase pairs: pair [N], spans [N, 2, 2], and by side whether its edges link.

    They come sorted by pair and source start.
    """
    low, high, tight = span_targets(corpus, max_span)
    token, extra = high.nonzero().T
    pair = take(corpus.source.owner, token)
    start = take(corpus.source.rank, token)
    linked = torch.stack([cells(low, token, extra), cells(high, token, extra)], 1).long()
    row, target = loosened(corpus.target, corpus.origins, pair, linked)
    source = take(torch.stack([start, start + extra + 1], 1), row)
    edges = torch.stack([take(cells(tight, token, extra), row), run_starts(row)], 1)
    return take(pair, row), torch.stack([source, target], 1), edges


def _with_gaps(pair: Tensor, spans: Tensor, tight: Tensor, config: RuleConfig) -> list[Occurrences]:
    """Replace one or two tight phrase pairs inside a phrase pair by gaps."""
    start, end = (spans[:, SOURCE] + (pair << 20)[:, None]).T.contiguous()
    inner = where_true(tight)
    inner_start = start[inner]
    inner_end = end[inner]

    def fillers(earliest: Tensor, latest: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
        """The tight pairs that start in [earliest, latest] and end by `limit`."""
        first = torch.searchsorted(inner_start, earliest)
        last = torch.searchsorted(inner_start, torch.minimum(latest, limit - 1), right=True)
        row, rank = expand((last - first).clamp(min=0))
        filler = take(first, row) + rank
        inside = take(inner_end, filler) <= take(limit, row)
        return row[inside], take(inner, filler[inside])

    most = config.max_symbols
    whole = where_true(end - start <= config.max_span)
    row, first = fillers(start[whole], start[whole] + most - 1, end[whole])
    whole = whole[row]
    leading = start[first] - start[whole] + 1  # symbols up to and including the gap
    small = leading + end[whole] - end[first] <= most
    members = [torch.stack([whole, first, torch.full_like(first, -1)], 1)[small]]
    if config.max_gaps == 2:
        row, second = fillers(end[first] + 1, end[first] + most - leading - 1, end[whole])
        whole = whole[row]
        first = first[row]
        small = leading[row] + start[second] - end[first] + 1 + end[whole] - end[second] <= most
        members.append(torch.stack([whole, first, second], 1)[small])
    table = pad(spans, (0, 0, 0, 0, 0, 1)).short()  # row -1 is the missing gap
    return [Occurrences(pair[rows[:, 0]], table[rows]) for rows in members]


def extract(
    corpus: AlignedCorpus, config: RuleConfig, admit: SpanTest | None = None
) -> Occurrences:
    """All sound rules. With `admit`, a rule and each of its gaps must pass that test."""
    longest = max(config.max_span, config.max_phrase) if config.max_gaps else config.max_phrase
    pair, spans, linked_edges = phrase_pairs(corpus, longest)
    tight = linked_edges.all(1)
    if admit is not None:
        admitted = admit(pair, spans[:, SOURCE])
        pair = pair[admitted]
        spans = spans[admitted]
        tight = linked_edges[admitted, TARGET]
    short = spans[:, SOURCE].diff()[:, 0] <= config.max_phrase
    parts = [Occurrences(pair[short], pad(spans[short, None], (0, 0, 0, 0, 0, 2)).short())]
    if config.max_gaps:
        parts += _with_gaps(pair, spans, tight, config)
    found = Occurrences(torch.cat([p.pair for p in parts]), torch.cat([p.spans for p in parts]))
    words = found.terminal_sum(
        corpus.target.with_values(torch.ones_like(corpus.target.values)), TARGET
    )
    return found[where_true(is_sound(corpus, found) & (words <= config.max_target))]


def is_sound(corpus: AlignedCorpus, found: Occurrences) -> Tensor:
    """Whether a rule has a linked word, and no literal that the other side lacks."""
    linked = tally_of(corpus.tokens[TARGET], len(corpus.target.values)) > 0
    sound = found.terminal_sum(corpus.target.with_values(linked), TARGET) > 0
    for side in (SOURCE, TARGET):
        sound &= found.terminal_sum(corpus.stranded(side), side) == 0
    return sound


def rule_sides(corpus: AlignedCorpus, found: Occurrences) -> tuple[Ragged, Ragged, Ragged]:
    """Each rule's source side, its target side with GAP in the gaps, and its output.

    In the output, -1 - k stands for whatever fills source symbol k: a gap, or a literal to copy.
    """
    sides = []
    for side, words in enumerate((corpus.source, corpus.target)):
        tokens, gap = found.tokens(words, side)
        sides.append(
            tokens.with_values(take(words.values, tokens.values).masked_fill(gap > 0, NONTERMINAL))
        )
    return (
        sides[0],
        sides[1],
        rule_outputs(found, sides[1], gap, take(corpus.origins, tokens.values)),
    )


def rule_outputs(found: Occurrences, symbols: Ragged, gap: Tensor, origins: Tensor) -> Ragged:
    """From the target symbols of occurrences, and the gap and the origin of each."""
    at = where_true((gap > 0) | is_literal(symbols.values))
    row = take(symbols.owner, at)
    number = take(gap, at)
    place = torch.where(
        number > 0, cells(found.spans[:, :, SOURCE, 0], row, number), take(origins, at)
    )
    return symbols.with_values(
        symbols.values.index_copy(0, at, -1 - found.symbol_index(row, place))
    )
