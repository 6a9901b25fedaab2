"""The rules that lie where the cores of patterns have been found in an indexed corpus.

A pattern is the source side of a rule. Its *core* is one to three *subpatterns*, or runs of words,
with a gap between each two. A *match* is a place of a core in the corpus. There, the core may also
take a gap at either edge. Each gap must cover a *tight phrase*: the source span of a phrase pair,
whose first and last word have links. The whole must be a phrase too.

In "je ne mange pas", the core "ne X pas" has a match. It gives a rule for "ne X pas" itself, and if
"je" is a tight phrase, another for "X ne X pas". Their target sides are read from the index.

A *token* is a word's index in the whole corpus. `span_codes` gives a source span's target span as
one number, which is positive for a tight phrase, negative for another phrase, and 0 for no phrase.
`InnerPatterns` is a list of cores, `Occurrences` are places of rules, and `take(a, i)` is `a[i]`.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, a letter is a size that varies from call to call, and `_` one that does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.extraction import Occurrences
from ebmt_torch.models.grammar.indexed import IndexedCorpus, span_codes
from ebmt_torch.models.grammar.matching import INNER_SHARE, CorpusMatches, is_sampled
from ebmt_torch.models.grammar.patterns import (
    LEFT_GAP,
    RIGHT_GAP,
    InnerPatterns,
)
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.ragged import (
    positions,
    take,
    where_true,
)

# Gaps at the edges can be filled in many ways, so fewer matches try them, by this factor.
_EDGE_SHARE = 3


def _edge_gaps(
    index: IndexedCorpus, start: Tensor, end: Tensor, spare_gaps: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """List each way to put up to `spare_gaps` tight phrases, as gaps, beside the spans start:end.

    Gives each way's span, and the widths of its left and right gap. A width of 0 is no gap.
    """
    longest = min(index.config.max_span, index.width)
    widths = positions(longest, start)

    # Each span as it is, and then with each left gap.
    growing = where_true(spare_gaps > 0)
    is_tight = span_codes(index.spans, take(start, growing)[:, None] - widths, widths) > 0
    room = longest - take(end - start, growing)[:, None]
    grown, left = (is_tight & (widths <= room)).nonzero().T
    span = torch.cat([positions(len(start), start), take(growing, grown)])
    left = pad(left, (len(start), 0))

    # Each of those as it is, and then with each right gap. Column n is for the width n + 1.
    growing = where_true(take(spare_gaps, span) > (left > 0))
    gap_start = take(take(end, span), growing).clamp(max=len(index.spans) - 1)
    is_tight = take(index.spans, gap_start)[:, :longest] > 0
    room = longest - take(take(end - start, span) + left, growing)[:, None]
    grown, column = (is_tight & (widths < room)).nonzero().T
    way = torch.cat([positions(len(span), span), take(growing, grown)])
    right = pad(column + 1, (len(span), 0))
    return take(span, way), take(left, way), right


@fused(
    simd=False,
    spans="T _",
    base="",
    starts="M _",
    ends="M _",
    match="N",
    start="N",
    end="N",
    left="N",
    inner_gaps="N",
    right="N",
    sentence_start="N",
)
def _rule_spans(
    spans: Tensor,
    base: Tensor,
    starts: Tensor,
    ends: Tensor,
    match: Tensor,
    start: Tensor,
    end: Tensor,
    left: Tensor,
    inner_gaps: Tensor,
    right: Tensor,
    sentence_start: Tensor,
) -> Tensor:
    """Give the `Occurrences.spans` of N rules, by an index's `spans` and `base`.

    A rule covers the tokens start:end. Its subpatterns have the row `match` of `starts` and `ends`
    [M, 3], with `inner_gaps` between them. `left` and `right` are the widths of its gaps at the
    edges.
    """
    # Its first gap is the left one, or else the first inner one, or else the right one.
    inner_start = take(ends[:, 0], match)
    inner_end = take(starts[:, 1], match)
    first_start = torch.where(inner_gaps > 0, inner_start, end - right)
    first_start = torch.where(left > 0, start, first_start)
    first_end = torch.where(inner_gaps > 0, inner_end, end)
    first_end = torch.where(left > 0, start + left, first_end)
    # Its second gap is the right one, or else the last inner one.
    second_start = torch.where(inner_gaps > 1, take(ends[:, 1], match), inner_start)
    second_start = torch.where(right > 0, end - right, second_start)
    second_end = torch.where(inner_gaps > 1, take(starts[:, 2], match), inner_end)
    second_end = torch.where(right > 0, end, second_end)

    gaps = inner_gaps + (left > 0) + (right > 0)
    source_spans = [(start, end), (first_start, first_end), (second_start, second_end)]
    columns = []
    for number, (low, high) in enumerate(source_spans):
        is_present = number <= gaps
        # A span's code is its target's start * base + end, which are positions in the sentence.
        code = span_codes(spans, low, (high - low) * is_present).int().abs()
        target_start = code.div(base.int(), rounding_mode="trunc")
        columns.append(((low - sentence_start) * is_present).int())
        columns.append(((high - sentence_start) * is_present).int())
        columns += [target_start, code - target_start * base.int()]
    return torch.stack(columns, 1).view(-1, 3, 2, 2)


class MatchedRules(NamedTuple):
    """N occurrences of rules, whose target spans are tight."""

    core: Tensor  # [N]
    edges: Tensor  # [N]: the sum of LEFT_GAP and RIGHT_GAP, for those that the rule has
    occurrences: Occurrences


def matched_rules(
    index: IndexedCorpus, cores: InnerPatterns, matches: CorpusMatches
) -> MatchedRules:
    """List the rules at these matches: each with any gaps at its edges, if that is a phrase."""
    config = index.config
    core = matches.core
    inner_gaps = take(cores.gaps, core)
    starts = matches.start  # [matches, 3]
    ends = starts + take(cores.lengths, core)
    core_start = starts[:, 0]
    core_end = ends.gather(1, inner_gaps[:, None])[:, 0]

    # How many gaps each core may add at its edges. Only some of its matches try them.
    allowed_gaps = (config.max_symbols - cores.lengths.sum(1)).clamp(max=config.max_gaps)
    spare_gaps = allowed_gaps - cores.gaps
    if config.shapes == "few":
        spare_gaps = spare_gaps * (cores.gaps == 0)
    limit = config.sample // _EDGE_SHARE // torch.where(inner_gaps > 0, INNER_SHARE, 1) + 1
    spare_gaps = take(spare_gaps, core) * is_sampled(core, limit)
    match, left, right = _edge_gaps(index, core_start, core_end, spare_gaps)

    # Keep those whose whole span is a phrase, and not too long.
    start = take(core_start, match) - left
    width = take(core_end, match) + right - start
    inner_gaps = take(inner_gaps, match)
    longest = torch.where(inner_gaps + left + right > 0, config.max_span, config.max_phrase)
    kept = where_true((span_codes(index.spans, start, width) != 0) & (width <= longest))
    match = take(match, kept)
    left = take(left, kept)
    right = take(right, kept)
    start = take(start, kept)
    width = take(width, kept)
    inner_gaps = take(inner_gaps, kept)

    pair = torch.searchsorted(index.source.offsets, start, right=True) - 1
    sentence_start = take(index.source.offsets, pair)
    spans = _rule_spans(
        index.spans,
        index.base,
        starts,
        ends,
        match,
        start,
        start + width,
        left,
        inner_gaps,
        right,
        sentence_start,
    )
    edges = LEFT_GAP * (left > 0) + RIGHT_GAP * (right > 0)
    return MatchedRules(take(core, match), edges, Occurrences(pair, spans))
