"""Finding where the cores of patterns stand in an indexed corpus, and the rules that lie there.

A pattern is the source side of a rule. Its *core* is one to three *subpatterns*, or runs of words,
with a gap between each two; further gaps may stand at its edges. The suffix array gives the places
of the core's rarest subpattern, the *anchor*. From a sample of those, matches grow by two rules:

    u matches at a:b,  b:c is a tight phrase,  v stands at c:d    =>  u X v matches at a:d
    v matches at c:d,  b:c is a tight phrase,  u stands at a:b    =>  u X v matches at a:d

A *tight phrase* is the source span of a phrase pair, whose first and last word have links.
A *token* is a word's index in the whole corpus.

Take the core "ne X pas", and say that "pas" is the rarer word. At each sampled "pas", the search
reads the words to its left, and looks for "ne". In "je ne mange pas" it finds one, and keeps the
match if "mange" is a tight phrase. `matched_rules` then also tries gaps at the edges, as in
"X ne X pas", and reads off the target spans.

`InnerPatterns` is a list of cores, whose `parts` are their subpatterns. A `SuffixRanges` has the
range of the suffix array that lists a subpattern's places. `span_codes` gives a
source span's target span as one number, which is positive for a tight phrase, negative for another
phrase, and 0 for no phrase. `take(a, i)` is `a[i]`.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, `_` is a size that stays the same.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.extraction import Occurrences
from ebmt_torch.models.grammar.indexed import IndexedCorpus, SuffixRanges, span_codes
from ebmt_torch.models.grammar.patterns import (
    LEFT_GAP,
    MOST_SUBPATTERNS,
    RIGHT_GAP,
    InnerPatterns,
    Subpatterns,
)
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import (
    Ragged,
    count_each,
    expand,
    offsets_of,
    positions,
    take,
    where_true,
)
from ebmt_torch.ops.segments import group

_INNER_SHARE = 10  # a core with a gap keeps at most about `config.sample` / this many places
# Gaps at the edges can be filled in many ways, so the limit for those is divided by this too.
_EDGE_SHARE = 3


@dataclass(frozen=True)
class CorpusMatches:
    """N places where cores stand in the corpus."""

    core: Tensor  # [N]
    start: Tensor  # [N, 3]: the first token of each subpattern

    def __getitem__(self, rows: Tensor) -> "CorpusMatches":
        return CorpusMatches(take(self.core, rows), take(self.start, rows))

    @staticmethod
    def of_anchors(core: Tensor, token: Tensor) -> "CorpusMatches":
        """Start matches at these anchors. Subpatterns not yet found have the anchor's token too."""
        return CorpusMatches(core, token[:, None].expand(-1, MOST_SUBPATTERNS))


def _is_sampled(core: Tensor, limit: int | Tensor) -> Tensor:
    """[N]: whether each is among `limit` evenly spaced matches of its core. They come by core."""
    _, run, counts = core.unique_consecutive(return_inverse=True, return_counts=True)
    rank = positions(len(run), run) - take(offsets_of(counts), run)
    # Of the ranks below `count`, just `limit` make rank * limit pass a multiple of `count`.
    return (rank * limit) % take(counts, run) < limit


@dataclass(frozen=True)
class _Extension:
    """For each of C cores, the next subpattern to look for, across a gap from one that is found.

    Its *facing word* is the one beside that gap: "it", if "gave it" is sought to the left of "up".
    """

    cores: InnerPatterns
    rightward: Tensor  # [C]: whether the new subpattern stands after the old one
    new: Tensor  # [C, 1]: which of the core's subpatterns is wanted
    old: Tensor  # [C, 1]: its neighbour, which is found already

    @staticmethod
    def of(cores: InnerPatterns, anchor: Tensor, step: int) -> "_Extension":
        """Step 0 or 1 of the search: first the subpatterns after the anchor, then those before."""
        rightward = anchor + step < cores.gaps
        new = torch.where(rightward, anchor + step + 1, cores.gaps - step - 1)
        old = torch.where(rightward, new - 1, new + 1)
        return _Extension(cores, rightward, new[:, None], old[:, None])

    @cached_property
    def wanted(self) -> Subpatterns:
        """Each core's new subpattern."""
        return self.cores.subpatterns[self.cores.parts.gather(1, self.new)[:, 0]]

    @cached_property
    def old_length(self) -> Tensor:
        return self.cores.lengths.gather(1, self.old)[:, 0]

    @cached_property
    def facing_position(self) -> Tensor:
        """[C]: the position in the new subpattern of its word next to the gap: first or last."""
        return (self.wanted.lengths - 1) * ~self.rightward

    @property
    def facing_word(self) -> Tensor:
        """[C]: the word at that position, which the search looks for first."""
        return self.wanted.words.gather(1, self.facing_position[:, None])[:, 0]

    def old_start(self, matches: CorpusMatches) -> Tensor:
        """[N]: the first token of the old subpattern in each match."""
        return matches.start.gather(1, take(self.old, matches.core))[:, 0]

    def windows(
        self, index: IndexedCorpus, core: Tensor, old_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Give the first token [N] and the words [N, reach] where the facing word could stand."""
        words = index.source.values
        reach = max(index.config.max_span - 2, 1)  # the old subpattern and the gap take two
        offset = torch.where(self.rightward, self.old_length + 1, -1 - reach)
        start = (old_start + take(offset, core)).clamp_(0, len(words) - reach)
        return start, take(words.unfold(0, reach, 1), start)

    def new_starts(
        self, index: IndexedCorpus, core: Tensor, old_start: Tensor, facing_token: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Check N places, each of which has its core's facing word at `facing_token`.

        One is kept if its gap is a tight phrase, and the rest of the new subpattern is there too.
        Gives the indices of those, and the token at which the new subpattern starts in each.
        """
        width = max(index.config.max_symbols - 2, 1)  # of the longest subpattern beside a gap
        new_start = facing_token - take(self.facing_position, core)
        gap_is_tight = _gap_is_tight(
            index.spans, self.old_length, self.rightward, core, old_start, facing_token
        )
        rest_is_there = _stands_at(
            index.source.values, self.wanted.words[:, :width], core, new_start
        )
        kept = where_true(gap_is_tight & rest_is_there)
        return kept, take(new_start, kept)

    def extended(self, matches: CorpusMatches, new_start: Tensor) -> CorpusMatches:
        """The matches, with their new subpatterns at `new_start` [N]."""
        start = matches.start.scatter(1, take(self.new, matches.core), new_start[:, None])
        return CorpusMatches(matches.core, start)


@fused(spans="T _", old_length="C", rightward="C", core="N", old_start="N", facing_token="N")
def _gap_is_tight(
    spans: Tensor,
    old_length: Tensor,
    rightward: Tensor,
    core: Tensor,
    old_start: Tensor,
    facing_token: Tensor,
) -> Tensor:
    """[N]: whether the words between an old subpattern and a facing word are a tight phrase."""
    goes_right = take(rightward, core)
    gap_start = torch.where(goes_right, old_start + take(old_length, core), facing_token + 1)
    gap_end = torch.where(goes_right, facing_token, old_start)
    return span_codes(spans, gap_start, gap_end - gap_start) > 0


@fused(simd=False, words="W", wanted="C _", core="N", start="N")
def _stands_at(words: Tensor, wanted: Tensor, core: Tensor, start: Tensor) -> Tensor:
    """[N]: whether the `wanted` words of each core, which are padded with 0, stand at `start`."""
    stands = start >= 0
    for position, column in enumerate(wanted.unbind(1)):
        word = take(column, core)
        stands = stands & ((word == 0) | (word == take(words, start.clamp(min=0) + position)))
    return stands


def _sample(index: IndexedCorpus, ranges: SuffixRanges) -> tuple[Tensor, Tensor]:
    """Choose evenly spaced suffixes of each range. Gives the range and the first token of each."""
    sample_size = ranges.frequency.clamp(max=index.config.sample)
    owner, rank = expand(sample_size)
    rank = rank * take(ranges.frequency, owner) // take(sample_size, owner)
    return owner, take(index.suffixes.order, take(ranges.first, owner) + rank).long()


class _WaitingLists:
    """For each search and word, the cores that want to find that word in that search.

    Two dense tables lead there, so that a word of the corpus costs two reads and no hashing. In
    both, numbers start at 1, and 0 says that no core wants the word.
    """

    def __init__(self, search: Tensor, word: Tensor, searches: int, vocabulary_size: int) -> None:
        """Core c wants `word[c]` in `search[c]`."""
        wanted_words, column = word.unique(return_inverse=True)
        self._width = len(wanted_words) + 1
        self._column_of_word = _numbering(wanted_words, vocabulary_size)
        cell, cores = (search * self._width + column + 1).sort(stable=True)
        wanted_cells, counts = cell.unique_consecutive(return_counts=True)
        self._lists = Ragged.from_lengths(cores, counts)
        self._list_of_cell = _numbering(wanted_cells, searches * self._width)

    def cores_for(self, search: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        """For searches [N] and their words [N, reach], pair each word with the cores that want it.

        Gives the core of each such pair, and the word's index into the flattened `words`.
        """
        row_start = search * self._width
        list_number = _list_numbers(self._column_of_word, self._list_of_cell, row_start, words)
        hits = where_true(list_number)
        cores = self._lists[take(list_number, hits).long() - 1]
        return cores.values, take(hits, cores.owner)


@fused(simd=False, column_of_word="V", list_of_cell="L", row_start="N", words="N _")
def _list_numbers(
    column_of_word: Tensor, list_of_cell: Tensor, row_start: Tensor, words: Tensor
) -> Tensor:
    """Read both tables of `_WaitingLists` for each of the words, and flatten the result."""
    column = take(column_of_word, words.int().flatten()).view(words.shape)
    return take(list_of_cell, (column + row_start.int()[:, None]).flatten())


def _numbering(entries: Tensor, size: int) -> Tensor:
    """[size], as int32: 1, 2, 3 and so on at these entries, and 0 elsewhere."""
    table = entries.new_zeros(size, dtype=torch.int32)
    return table.index_copy_(0, entries, positions(len(entries), entries).int() + 1)


def _match_second(
    index: IndexedCorpus, extension: _Extension, anchors: SuffixRanges, limit: int | None
) -> CorpusMatches:
    """Match each core's anchor and one more subpattern, in up to `limit` places. They come by core.

    Many cores have the same anchor and look to the same side. Those share one *search*, which
    reads the words on that side once for them all.
    """
    search_keys = hash_columns(anchors.first, extension.old_length, extension.rightward.long())
    core_of_search, search_of_core = group(search_keys)
    vocabulary_size = index.suffixes.word_offsets.numel()
    waiting = _WaitingLists(
        search_of_core, extension.facing_word, len(core_of_search), vocabulary_size
    )

    search, anchor_token = _sample(index, anchors.select(core_of_search))
    window_start, words = extension.windows(index, take(core_of_search, search), anchor_token)
    core, word_index = waiting.cores_for(search, words)
    reach = words.shape[1]
    window = word_index // reach
    facing_token = take(window_start, window) + word_index - window * reach

    anchor_token = take(anchor_token, window)
    kept, new_start = extension.new_starts(index, core, anchor_token, facing_token)
    core, order = take(core, kept).int().sort(stable=True)
    if limit is not None:
        sampled = where_true(_is_sampled(core, limit))
        core = take(core, sampled)
        order = take(order, sampled)
    anchor_token = take(anchor_token, take(kept, order))
    matches = CorpusMatches.of_anchors(core.long(), anchor_token)
    return extension.extended(matches, take(new_start, order))


def _match_third(
    index: IndexedCorpus, extension: _Extension, matches: CorpusMatches
) -> CorpusMatches:
    """Extend matches of two subpatterns by their cores' last one."""
    old_start = extension.old_start(matches)
    window_start, words = extension.windows(index, matches.core, old_start)
    facing_word = take(extension.facing_word.to(words.dtype), matches.core)
    row, offset = (words == facing_word[:, None]).nonzero().T
    facing_token = take(window_start, row) + offset
    kept, new_start = extension.new_starts(
        index, take(matches.core, row), take(old_start, row), facing_token
    )
    return extension.extended(matches[take(row, kept)], new_start)


def find_matches(
    index: IndexedCorpus, cores: InnerPatterns, anchor: Tensor, anchors: SuffixRanges
) -> CorpusMatches:
    """Find a sample of each core's places, sorted by core.

    The cores must be sorted by their number of gaps. For each, `anchor` says which subpattern is
    its anchor, and `anchors` where that stands in the suffix array.
    """
    ends = count_each(cores.gaps, MOST_SUBPATTERNS).cumsum(0).tolist()  # of those with 0, 1, 2 gaps
    core, token = _sample(index, anchors.between(0, ends[0]))
    parts = [CorpusMatches.of_anchors(core, token)]
    for gaps, (low, high) in enumerate(pairwise(ends), 1):
        if low == high:
            continue
        alike = InnerPatterns(cores.subpatterns, cores.parts[low:high])
        their_anchor = anchor[low:high]
        their_ranges = anchors.between(low, high)
        first_step = _Extension.of(alike, their_anchor, 0)
        limit = index.config.sample // _INNER_SHARE + 1
        if gaps == 1:
            matches = _match_second(index, first_step, their_ranges, limit)
        else:
            matches = _match_second(index, first_step, their_ranges, None)
            matches = _match_third(index, _Extension.of(alike, their_anchor, 1), matches)
            matches = matches[where_true(_is_sampled(matches.core, limit))]
        parts.append(CorpusMatches(matches.core + low, matches.start))
    return CorpusMatches(
        torch.cat([part.core for part in parts]), torch.cat([part.start for part in parts])
    )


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
    limit = config.sample // _EDGE_SHARE // torch.where(inner_gaps > 0, _INNER_SHARE, 1) + 1
    spare_gaps = take(spare_gaps, core) * _is_sampled(core, limit)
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
