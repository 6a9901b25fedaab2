"""Finding where the cores of patterns stand in an indexed corpus.

A pattern is the source side of a rule. Its *core* is one to three *subpatterns*, or runs of words,
with a gap between each two; further gaps may stand at its edges. The suffix array gives the places
of the core's rarest subpattern, the *anchor*. From a sample of those, matches grow by two rules:

    u matches at a:b,  b:c is a tight phrase,  v stands at c:d    =>  u X v matches at a:d
    v matches at c:d,  b:c is a tight phrase,  u stands at a:b    =>  u X v matches at a:d

A *tight phrase* is the source span of a phrase pair, whose first and last word have links.
A *token* is a word's index in the whole corpus.

Take the core "ne X pas", and say that "pas" is the rarer word. At each sampled "pas", the search
reads the words to its left, and looks for "ne". In "je ne mange pas" it finds one, and keeps the
match if "mange" is a tight phrase.

`InnerPatterns` is a list of cores, whose `parts` are their subpatterns. A `SuffixRanges` has the
range of the suffix array that lists a subpattern's places. `span_codes` gives a
source span's target span as one number, which is positive for a tight phrase, negative for another
phrase, and 0 for no phrase. `take(a, i)` is `a[i]`.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, a letter is a size that varies from call to call, and `_` one that does not.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from ebmt_torch.models.grammar.indexed import IndexedCorpus, SuffixRanges, span_codes
from ebmt_torch.models.grammar.patterns import (
    MOST_SUBPATTERNS,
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

INNER_SHARE = 10  # a core with a gap keeps at most about `config.sample` / this many places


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


def is_sampled(core: Tensor, limit: int | Tensor) -> Tensor:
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
        sampled = where_true(is_sampled(core, limit))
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
        limit = index.config.sample // INNER_SHARE + 1
        if gaps == 1:
            matches = _match_second(index, first_step, their_ranges, limit)
        else:
            matches = _match_second(index, first_step, their_ranges, None)
            matches = _match_third(index, _Extension.of(alike, their_anchor, 1), matches)
            matches = matches[where_true(is_sampled(matches.core, limit))]
        parts.append(CorpusMatches(matches.core + low, matches.start))
    return CorpusMatches(
        torch.cat([part.core for part in parts]), torch.cat([part.start for part in parts])
    )
