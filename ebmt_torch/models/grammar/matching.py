"""Finding where the cores of patterns stand in an indexed corpus, and the phrase pairs there.

A core is looked for around a sample of the suffixes of its rarest piece, the *anchor*.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.extraction import Occurrences
from ebmt_torch.models.grammar.indexed import IndexedCorpus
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
    expand,
    length_mask,
    offsets_of,
    positions,
    take,
    tally_of,
    where_true,
)
from ebmt_torch.ops.segments import group, run_starts

_INNER_SHARE = 10  # a pattern with an inner gap keeps one in this many of `rules.sample` places
_EDGE_SHARE = 3  # likewise for gaps at its edges, which each place can fill in many ways


@dataclass(frozen=True)
class CorpusMatches:
    """Where cores stand in the corpus."""

    core: Tensor  # [N]
    start: Tensor  # [N, 3]: the first token of each piece, counted through the whole corpus

    def __getitem__(self, rows: Tensor) -> "CorpusMatches":
        return CorpusMatches(take(self.core, rows), take(self.start, rows))

    def thinned(self, limit: int | Tensor) -> Tensor:
        """Whether each is among `limit` evenly spaced places of its core. They come by core."""
        run = run_starts(self.core).cumsum(0)
        counts = tally_of(run, len(run) + 1)
        rank = positions(len(run), run) - take(offsets_of(counts), run)
        return rank * limit % take(counts, run) < limit


@dataclass(frozen=True)
class _Extension:
    """For each core, the next piece to look for: those after the anchor, then those before it."""

    cores: InnerPatterns
    rightward: Tensor
    new: Tensor  # which of the core's pieces it is
    old: Tensor  # its neighbour, which is found already

    @staticmethod
    def of(cores: InnerPatterns, anchor: Tensor, number: int) -> "_Extension":
        rightward = anchor + number < cores.gaps
        new = torch.where(rightward, anchor + number + 1, cores.gaps - number - 1)
        return _Extension(
            cores, rightward, new[:, None], torch.where(rightward, new - 1, new + 1)[:, None]
        )

    @cached_property
    def piece(self) -> Subpatterns:
        return self.cores.pieces[self.cores.piece.gather(1, self.new)[:, 0]]

    @cached_property
    def old_length(self) -> Tensor:
        return self.cores.lengths.gather(1, self.old)[:, 0]

    @cached_property
    def lead(self) -> Tensor:
        """The position in the piece of its word that faces the gap."""
        return (self.piece.lengths - 1) * ~self.rightward

    @property
    def facing_word(self) -> Tensor:
        return self.piece.words.gather(1, self.lead[:, None])[:, 0]

    def windows(self, index: IndexedCorpus, core: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """The start and the words of the stretch beyond a gap, next to the old piece at `known`."""
        words = index.source.values
        reach = max(index.config.max_span - 2, 1)
        nearest = torch.where(self.rightward, self.old_length + 1, -1 - reach)
        start = (known + take(nearest, core)).clamp_(0, len(words) - reach)
        return start, take(words.unfold(0, reach, 1), start)

    def attach(self, index: IndexedCorpus, found: CorpusMatches, facing: Tensor) -> CorpusMatches:
        """Those places at which the word `facing` belongs to the piece, behind a sound gap."""
        core = found.core
        words = index.source.values
        known = found.start.gather(1, take(self.old, core))[:, 0]
        start = facing - take(self.lead, core)
        size = take(self.piece.lengths, core)
        is_right = take(self.rightward, core)
        gap_start = torch.where(is_right, known + take(self.old_length, core), start + size)
        fits = index.span_codes(gap_start, torch.where(is_right, start, known) - gap_start) > 0
        kept = where_true(fits & (start >= 0))
        size = take(size, kept)
        words_wanted = take(self.piece.words, take(core, kept))
        width = max(index.config.max_symbols - 2, 1)  # of the longest piece beside a gap
        stretch = take(words.unfold(0, width, 1), take(start, kept))
        differs = (stretch != words_wanted[:, :width]) & length_mask(size, width)
        kept = take(kept, where_true(~differs.any(1)))
        found = found[kept]
        found.start.scatter_(1, take(self.new, found.core), take(start, kept)[:, None])
        return found


def _sample(index: IndexedCorpus, first: Tensor, frequency: Tensor) -> tuple[Tensor, Tensor]:
    """Evenly spaced suffixes of each range: the range's number, and the suffix's start."""
    sampled = frequency.clamp(max=index.config.sample)
    owner, rank = expand(sampled)
    rank = rank * take(frequency, owner) // take(sampled, owner)
    return owner, take(index.suffixes.order, take(first, owner) + rank).long()


def _second_piece(
    index: IndexedCorpus, step: _Extension, first: Tensor, frequency: Tensor
) -> CorpusMatches:
    """Many cores share an anchor, so the words on each side of it are read once for them all."""
    shown, search = group(hash_columns(first, step.old_length, step.rightward.long()))
    wanted, column = step.facing_word.unique(return_inverse=True)
    size = int(index.suffixes.word_offsets.numel())
    column_of = wanted.new_zeros(size, dtype=torch.int32)
    column_of.index_copy_(0, wanted, positions(len(wanted), wanted).int() + 1)
    # A cell is a search and a word. Each lists the cores that wait for that word there.
    cells, cores = (search * (len(wanted) + 1) + column + 1).sort(stable=True)
    distinct, counts = cells.unique_consecutive(return_counts=True)
    waiting = Ragged.from_lengths(cores, counts)
    list_of = column_of.new_zeros(len(shown) * (len(wanted) + 1))
    list_of.index_copy_(0, distinct, positions(len(distinct), distinct).int() + 1)

    search, site = _sample(index, take(first, shown), take(frequency, shown))
    start, words = step.windows(index, take(shown, search), site)
    cells = take(column_of, words.int().flatten()).view(words.shape)
    lists = take(list_of, (cells + (search * (len(wanted) + 1)).int()[:, None]).flatten())
    at = where_true(lists)
    hits = waiting[take(lists, at).long() - 1]
    at = take(at, hits.owner)
    row = at // words.shape[1]
    found = CorpusMatches(hits.values, take(site, row)[:, None].expand(-1, MOST_SUBPATTERNS))
    found = step.attach(index, found, take(start, row) + at - row * words.shape[1])
    return found[found.core.int().argsort(stable=True)]


def _third_piece(index: IndexedCorpus, step: _Extension, found: CorpusMatches) -> CorpusMatches:
    known = found.start.gather(1, take(step.old, found.core))[:, 0]
    start, words = step.windows(index, found.core, known)
    row, offset = (words == take(step.facing_word.to(words.dtype), found.core)[:, None]).nonzero().T
    return step.attach(index, found[row], take(start, row) + offset)


def find_places(
    index: IndexedCorpus, cores: InnerPatterns, anchor: Tensor, first: Tensor, frequency: Tensor
) -> CorpusMatches:
    """By core. Those come by their gaps. `first` and `frequency` are of their anchors."""
    ends = tally_of(cores.gaps, MOST_SUBPATTERNS).cumsum(0).tolist()
    core, site = _sample(index, first[: ends[0]], frequency[: ends[0]])
    parts = [CorpusMatches(core, site[:, None].expand(-1, MOST_SUBPATTERNS))]
    for gaps, (low, high) in enumerate(pairwise(ends), 1):
        if low < high:
            some = InnerPatterns(cores.pieces, cores.piece[low:high])
            own = anchor[low:high]
            found = _second_piece(
                index, _Extension.of(some, own, 0), first[low:high], frequency[low:high]
            )
            if gaps > 1:
                found = _third_piece(index, _Extension.of(some, own, 1), found)
            found = found[where_true(found.thinned(index.config.sample // _INNER_SHARE + 1))]
            parts.append(CorpusMatches(found.core + low, found.start))
    return CorpusMatches(torch.cat([x.core for x in parts]), torch.cat([x.start for x in parts]))


def _edge_gaps(
    index: IndexedCorpus, start: Tensor, end: Tensor, spare: Tensor
) -> tuple[Tensor, ...]:
    """Each way to put up to `spare` gaps beside spans: its row, and the left and right width."""
    longest = min(index.config.max_span, index.width)
    widths = positions(longest, start)
    some = where_true(spare > 0)
    fillable = index.span_codes(take(start, some)[:, None] - widths, widths) > 0
    row, left = (fillable & (widths <= longest - take(end - start, some)[:, None])).nonzero().T
    row = torch.cat([positions(len(start), start), take(some, row)])
    left = pad(left, (len(start), 0))

    some = where_true(take(spare, row) > (left > 0))
    after, size = (take(x, some) for x in (take(end, row), take(end - start, row) + left))
    fillable = take(index.spans, after.clamp(max=len(index.spans) - 1))[:, :longest] > 0
    again, right = (fillable & (widths < longest - size[:, None])).nonzero().T
    again = torch.cat([positions(len(row), row), take(some, again)])
    right = pad(right + 1, (len(row), 0))
    return take(row, again), take(left, again), right


def _source_spans(
    whole: Tensor, starts: Tensor, ends: Tensor, left: Tensor, inner: Tensor, right: Tensor
) -> Tensor:
    """[N, 3, 2]: the span `whole` [N, 2] of each rule, and those of its first two nonterminals.

    `starts` and `ends` [N, 3] are of its subpatterns, with `inner` nonterminals between them.
    `left` and `right` are the widths of those at its edges. At most two of all these are there.
    """
    opening, closing = whole.unbind(1)
    between = ends[:, 0], starts[:, 1], ends[:, 1], starts[:, 2]
    bounds = [opening, opening + left, *between, closing - right, closing]
    possible = torch.stack(bounds, 1).view(-1, 4, 2)
    first = torch.where(left > 0, 0, torch.where(inner > 0, 1, 3))
    second = torch.where(right > 0, 3, inner)
    chosen = possible.gather(1, torch.stack([first, second], 1)[:, :, None].expand(-1, 2, 2))
    return torch.cat([whole[:, None], chosen], 1)


def occurrences(
    index: IndexedCorpus, cores: InnerPatterns, found: CorpusMatches
) -> tuple[Tensor, Tensor, Occurrences]:
    """The phrase pairs around places: the core, the edges and the spans of each."""
    config = index.config
    core = found.core
    gaps = take(cores.gaps, core)
    starts = found.start
    ends = starts + take(cores.lengths, core)
    start = starts[:, 0]
    end = ends.gather(1, gaps[:, None])[:, 0]
    spare = (config.max_symbols - cores.lengths.sum(1)).clamp(max=config.max_gaps) - cores.gaps
    if config.shapes == "few":
        spare = spare * (cores.gaps == 0)
    limit = config.sample // _EDGE_SHARE // torch.where(gaps > 0, _INNER_SHARE, 1) + 1
    row, left, right = _edge_gaps(index, start, end, take(spare, core) * found.thinned(limit))

    opening = take(start, row) - left
    inner = take(gaps, row)
    size = take(end, row) + right - opening
    longest = torch.where(inner + left + right > 0, config.max_span, config.max_phrase)
    kept = where_true((index.span_codes(opening, size) != 0) & (size <= longest))
    row, left, right, opening, size, inner = (
        take(x, kept) for x in (row, left, right, opening, size, inner)
    )

    whole = torch.stack([opening, opening + size], 1)
    source = _source_spans(whole, take(starts, row), take(ends, row), left, inner, right)
    present = positions(3, row) <= (inner + (left > 0) + (right > 0))[:, None]
    code = index.span_codes(source[:, :, 0], source.diff()[:, :, 0] * present).abs()
    pair = torch.searchsorted(index.source.offsets, opening, right=True) - 1
    source = (source - take(index.source.offsets, pair)[:, None, None]) * present[:, :, None]
    target = torch.stack([code // index.base, code % index.base], 2)
    spans = torch.stack([source.int(), target.int()], 2)
    edges = LEFT_GAP * (left > 0) + RIGHT_GAP * (right > 0)
    return take(core, row), edges, Occurrences(pair, spans)
