"""A suffix array, sorted only as deep as the longest phrase that is looked up in it."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ebmt_torch.ops.budget import room_for
from ebmt_torch.ops.ragged import (
    count_values,
    length_mask,
    offsets_of,
    positions,
    runs,
    take,
    where_true,
)
from ebmt_torch.ops.segments import run_starts
from ebmt_torch.ops.spool import large_zeros
from ebmt_torch.ops.tables import Resizable, empty_ids, lookup, narrowest
from ebmt_torch.progress import track

CODES_PER_NAT = 10  # so one byte holds the logarithm of any count
_SUFFIXES_PER_SHARD = 1 << 21  # that are sorted at once
_WORDS_PER_SCAN = 1 << 24  # of the corpus, that are compared at once
_BYTES_PER_SUFFIX = 64  # that sorting takes
_PROBES_PER_ROUND = 1 << 11  # fewer would leave the operators mostly overhead


def _windows(words: Tensor, starts: Tensor, width: int) -> Tensor:
    """[N, width]. The text must end in `width` words of padding, which start no suffix."""
    return take(words.unfold(0, width, 1), starts)


def sorted_suffixes(words: Tensor, depth: int) -> Iterator[Tensor]:
    """The starts of all suffixes, in the order of their first `depth` words, a shard at a time.

    All the suffixes that begin with one word are in one shard.
    """
    text = words[:-depth]
    counts = count_values(text)
    bits = max(len(counts) - 1, 1).bit_length()
    shards = runs(counts, min(_SUFFIXES_PER_SHARD, room_for(_BYTES_PER_SUFFIX)))
    for low, high in track(shards, "Sorting suffixes") if shards[1:] else shards:
        parts = enumerate(text.split(_WORDS_PER_SCAN))
        at = torch.cat(
            [where_true((x >= low) & (x <= high - 1)) + n * _WORDS_PER_SCAN for n, x in parts]
        )
        for columns in positions(depth, at).split(63 // bits)[::-1]:  # as many as fit one key
            key = torch.zeros_like(at)
            for column in columns:
                key = (key << bits) | take(words, at + column)
            at = take(at, key.argsort(stable=True))
        yield at


def ngram_frequencies(words: Tensor, depth: int) -> Tensor:
    """[tokens, depth]: how often the 1, 2, ... words from each position occur, as `log_code`s."""
    codes = large_zeros((len(words) - depth, depth), torch.uint8, words.device)
    for at in sorted_suffixes(words, depth):
        opens = torch.zeros_like(at, dtype=torch.bool)
        for column in range(depth):
            opens |= run_starts(take(words, at + column))
            run = opens.cumsum(0) - 1
            codes[at, column] = take(log_code(torch.bincount(run)), run)
    return codes


def log_code(counts: Tensor) -> Tensor:
    """A count in one byte: its logarithm, in units of 1 / CODES_PER_NAT."""
    return (counts.float().log() * CODES_PER_NAT).round().to(torch.uint8)


class SuffixArray(Resizable):
    """Finds all the places of a phrase in a text by binary search (Manber and Myers, 1993)."""

    def __init__(self) -> None:
        super().__init__()
        self.order: Tensor = empty_ids()
        self.word_offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))  # into `order`

    def fit(self, words: Tensor, depth: int) -> None:
        self.order = large_zeros([len(words) - depth], narrowest(len(words)), words.device)
        done = 0
        for part in sorted_suffixes(words, depth):
            self.order[done : done + len(part)] = part
            done += len(part)
        self.word_offsets = offsets_of(count_values(words[:-depth]))

    def find(self, words: Tensor, phrases: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """For padded phrases [P, depth]: where their suffixes start in `order`, and how many."""
        depth = phrases.shape[1]
        size = len(self.order)
        first, last = (lookup(self.word_offsets, phrases[:, 0] + x, size) for x in (0, 1))
        longer = where_true((lengths > 1) & (last > first))
        # Two searches for each: one stops before the equal suffixes, and one after them.
        rows = longer.repeat(2)
        passes_equal = positions(2, longer).repeat_interleave(len(longer))
        low = take(first, rows)[:, None]
        wanted = take(phrases, rows).int()[:, None]
        last_one = take(last, rows)[:, None] - 1
        passes_equal = passes_equal[:, None]
        weights = length_mask(take(lengths, rows), depth) * 2.0 ** (depth - positions(depth, rows))
        # Few phrases are cheaper to find with many probes a round, and many with one.
        bits = max((_PROBES_PER_ROUND // (len(rows) + 1)).bit_length() - 1, 1)
        widest = int((last_one - low).max() + 1).bit_length() if len(rows) else 0
        steps = positions(1 << min(bits, widest), rows)[1:]
        weights = weights[:, None]
        for shift in range(0, widest, bits)[::-1]:
            probes = low.add(steps, alpha=1 << shift).sub_(1)
            starts = take(self.order, torch.minimum(probes, last_one).view(-1))
            found = _windows(words, starts.long(), depth).view(len(rows), -1, depth)
            # The first word that differs outweighs all those after it.
            is_before = ((found - wanted).sign_() * weights).sum(2) < passes_equal
            low.add_(is_before.logical_and_(probes <= last_one).sum(1, True), alpha=1 << shift)
        first[longer], last[longer] = low.view(2, len(longer))
        return first, last - first
