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
range of the suffix array that lists a subpattern's places. `IndexedCorpus.span_codes` gives a
source span's target span as one number, which is positive for a tight phrase, negative for another
phrase, and 0 for no phrase. `take(a, i)` is `a[i]`.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.extraction import Occurrences
from ebmt_torch.models.grammar.indexed import IndexedCorpus, SuffixRanges
from ebmt_torch.models.grammar.patterns import (
    LEFT_GAP,
    MOST_SUBPATTERNS,
    RIGHT_GAP,
    InnerPatterns,
    Subpatterns,
)
from ebmt_torch.ops.hashing import hash_columns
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
from ebmt_torch.ops.segments import group, run_starts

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

    def thinned(self, limit: int | Tensor) -> Tensor:
        """[N]: whether each is among `limit` evenly spaced matches of its core.

        The matches must be sorted by core.
        """
        run = run_starts(self.core).cumsum(0)
        counts = count_each(run, len(run) + 1)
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

    def attach(
        self, index: IndexedCorpus, matches: CorpusMatches, facing_token: Tensor
    ) -> CorpusMatches:
        """Extend the matches, each of which has its core's facing word at `facing_token` [N].

        One is kept if its gap is a tight phrase, and the rest of the new subpattern is there too.
        """
        core = matches.core
        old_start = self.old_start(matches)
        new_start = facing_token - take(self.facing_position, core)
        new_length = take(self.wanted.lengths, core)
        rightward = take(self.rightward, core)
        gap_start = torch.where(
            rightward, old_start + take(self.old_length, core), new_start + new_length
        )
        gap_width = torch.where(rightward, new_start, old_start) - gap_start
        gap_is_tight = index.span_codes(gap_start, gap_width) > 0
        del gap_width  # these vectors are long
        kept = where_true(gap_is_tight & (new_start >= 0))

        new_length = take(new_length, kept)
        wanted_words = take(self.wanted.words, take(core, kept))
        width = max(index.config.max_symbols - 2, 1)  # of the longest subpattern beside a gap
        corpus_words = take(index.source.values.unfold(0, width, 1), take(new_start, kept))
        differs = (corpus_words != wanted_words[:, :width]) & length_mask(new_length, width)
        kept = take(kept, where_true(~differs.any(1)))

        matches = matches[kept]
        matches.start.scatter_(1, take(self.new, matches.core), take(new_start, kept)[:, None])
        return matches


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
        column = take(self._column_of_word, words.int().flatten()).view(words.shape)
        row_start = (search * self._width).int()[:, None]
        list_number = take(self._list_of_cell, (column + row_start).flatten())
        hits = where_true(list_number)
        cores = self._lists[take(list_number, hits).long() - 1]
        return cores.values, take(hits, cores.owner)


def _numbering(entries: Tensor, size: int) -> Tensor:
    """[size], as int32: 1, 2, 3 and so on at these entries, and 0 elsewhere."""
    table = entries.new_zeros(size, dtype=torch.int32)
    return table.index_copy_(0, entries, positions(len(entries), entries).int() + 1)


def _match_second(
    index: IndexedCorpus, extension: _Extension, anchors: SuffixRanges
) -> CorpusMatches:
    """Match each core's anchor and one more subpattern. The result is sorted by core.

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

    matches = CorpusMatches.of_anchors(core, take(anchor_token, window))
    matches = extension.attach(index, matches, facing_token)
    return matches[matches.core.int().argsort(stable=True)]


def _match_third(
    index: IndexedCorpus, extension: _Extension, matches: CorpusMatches
) -> CorpusMatches:
    """Extend matches of two subpatterns by their cores' last one."""
    window_start, words = extension.windows(index, matches.core, extension.old_start(matches))
    facing_word = take(extension.facing_word.to(words.dtype), matches.core)
    row, offset = (words == facing_word[:, None]).nonzero().T
    return extension.attach(index, matches[row], take(window_start, row) + offset)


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
        matches = _match_second(
            index, _Extension.of(alike, their_anchor, 0), anchors.between(low, high)
        )
        if gaps > 1:
            matches = _match_third(index, _Extension.of(alike, their_anchor, 1), matches)
        limit = index.config.sample // _INNER_SHARE + 1
        matches = matches[where_true(matches.thinned(limit))]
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
    is_tight = index.span_codes(take(start, growing)[:, None] - widths, widths) > 0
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


def _source_spans(
    whole: Tensor, starts: Tensor, ends: Tensor, left: Tensor, inner_gaps: Tensor, right: Tensor
) -> Tensor:
    """[N, 3, 2]: the span `whole` [N, 2] of each rule, and those of its first two gaps.

    `starts` and `ends` [N, 3] are of its subpatterns, with `inner_gaps` between them. `left` and
    `right` are the widths of the gaps at its edges. A gap that it lacks gets an arbitrary span.
    """
    rule_start, rule_end = whole.unbind(1)
    bounds = [rule_start, rule_start + left]  # 0: the left gap
    bounds += [ends[:, 0], starts[:, 1]]  # 1: the first inner gap
    bounds += [ends[:, 1], starts[:, 2]]  # 2: the second inner gap
    bounds += [rule_end - right, rule_end]  # 3: the right gap
    possible = torch.stack(bounds, 1).view(-1, 4, 2)
    # A rule has at most two of those four.
    first = torch.where(left > 0, 0, torch.where(inner_gaps > 0, 1, 3))
    second = torch.where(right > 0, 3, inner_gaps)
    choice = torch.stack([first, second], 1)[:, :, None].expand(-1, 2, 2)
    return torch.cat([whole[:, None], possible.gather(1, choice)], 1)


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
    spare_gaps = take(spare_gaps, core) * matches.thinned(limit)
    match, left, right = _edge_gaps(index, core_start, core_end, spare_gaps)

    # Keep those whose whole span is a phrase, and not too long.
    start = take(core_start, match) - left
    width = take(core_end, match) + right - start
    inner_gaps = take(inner_gaps, match)
    longest = torch.where(inner_gaps + left + right > 0, config.max_span, config.max_phrase)
    kept = where_true((index.span_codes(start, width) != 0) & (width <= longest))
    match = take(match, kept)
    left = take(left, kept)
    right = take(right, kept)
    start = take(start, kept)
    width = take(width, kept)
    inner_gaps = take(inner_gaps, kept)

    whole = torch.stack([start, start + width], 1)
    source = _source_spans(whole, take(starts, match), take(ends, match), left, inner_gaps, right)
    # [N, 3]: which of the whole, the first gap and the second gap each rule has
    is_present = positions(3, match) <= (inner_gaps + (left > 0) + (right > 0))[:, None]
    # A span's code is its target's start * base + end.
    code = index.span_codes(source[:, :, 0], source.diff()[:, :, 0] * is_present).abs()

    # Both sides become positions in their sentences.
    pair = torch.searchsorted(index.source.offsets, start, right=True) - 1
    source = (source - take(index.source.offsets, pair)[:, None, None]) * is_present[:, :, None]
    target = torch.stack([code // index.base, code % index.base], 2)
    spans = torch.stack([source.int(), target.int()], 2)
    edges = LEFT_GAP * (left > 0) + RIGHT_GAP * (right > 0)
    return MatchedRules(take(core, match), edges, Occurrences(pair, spans))
