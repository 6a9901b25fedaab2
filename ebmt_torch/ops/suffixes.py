"""A suffix array, sorted only as deep as the longest phrase that is looked up in it.

A suffix is the text from one position on, and a suffix array lists all positions in the order of
their suffixes. So all the places of a phrase stand together there, and binary search finds them.
Here `words` is a whole corpus as one vector, which ends in `depth` words of padding.

For the text "b a b a c":

    position   1         3     0           2       4
    suffix     a b a c   a c   b a b a c   b a c   c

`find` says that "b a" starts at place 2 of this order and has 2 suffixes, so it is at the positions
0 and 2 of the text.

`take(values, index)` is `values[index]`, `positions` is `arange`, and `lookup` is indexing with a
default. `runs` groups consecutive word ids into shards of about a given size. `large_zeros` keeps a
large tensor in a file, and a `Resizable` is a module whose tensors take their size on loading.
"""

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
_PROBES_PER_ROUND = 1 << 11  # suffixes to compare at once; with fewer, overhead would dominate


def _windows(words: Tensor, starts: Tensor, width: int) -> Tensor:
    """[N, width]: the words from each start on. The text must end in `width` of padding."""
    return take(words.unfold(0, width, 1), starts)


def _places_of_words(text: Tensor, low: int, high: int) -> Tensor:
    """The positions of the ids from `low` up to `high`, which is left out."""
    places = []
    for number, part in enumerate(text.split(_WORDS_PER_SCAN)):
        # `high` itself may be too large for the narrow type of the text.
        places.append(where_true((part >= low) & (part <= high - 1)) + number * _WORDS_PER_SCAN)
    return torch.cat(places)


def sorted_suffixes(words: Tensor, depth: int) -> Iterator[Tensor]:
    """The starts of all suffixes, in the order of their first `depth` words, a shard at a time.

    All the suffixes that begin with one word are in one shard.
    """
    text = words[:-depth]
    counts = count_values(text)
    bits_per_word = max(len(counts) - 1, 1).bit_length()
    words_per_key = 63 // bits_per_word  # so many words fit into one int64 sort key
    shards = runs(counts, min(_SUFFIXES_PER_SHARD, room_for(_BYTES_PER_SUFFIX)))
    steps = track(shards, "Sorting suffixes") if len(shards) > 1 else shards
    for low, high in steps:
        starts = _places_of_words(text, low, high)
        # A radix sort: stable sorts by the last words first, and by the first words last.
        for columns in reversed(positions(depth, starts).split(words_per_key)):
            key = torch.zeros_like(starts)
            for column in columns:
                key = (key << bits_per_word) | take(words, starts + column)
            starts = take(starts, key.argsort(stable=True))
        yield starts


def ngram_frequencies(words: Tensor, depth: int) -> Tensor:
    """[tokens, depth]: how often the 1, 2, ... words from each position occur, as `log_code`s."""
    codes = large_zeros((len(words) - depth, depth), torch.uint8, words.device)
    for starts in sorted_suffixes(words, depth):
        # Sorted suffixes with the same n-gram form a run, whose length is that n-gram's count.
        opens_run = torch.zeros_like(starts, dtype=torch.bool)
        for column in range(depth):
            opens_run |= run_starts(take(words, starts + column))
            run = opens_run.cumsum(0) - 1
            codes[starts, column] = take(log_code(torch.bincount(run)), run)
    return codes


def log_code(counts: Tensor) -> Tensor:
    """A count in one byte: its logarithm, in units of 1 / CODES_PER_NAT."""
    return (counts.float().log() * CODES_PER_NAT).round().to(torch.uint8)


class SuffixArray(Resizable):
    """Finds all the places of a phrase in a text by binary search (Manber and Myers, 1993)."""

    def __init__(self) -> None:
        super().__init__()
        self.order: Tensor = empty_ids()  # the start of each suffix, in sorted order
        # By word: where the suffixes that begin with it start in `order`.
        self.word_offsets: Tensor = nn.Buffer(torch.zeros(1, dtype=torch.long))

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
        # The first word gives a range of `order` at once. Only longer phrases need a search in it.
        start = lookup(self.word_offsets, phrases[:, 0], size)
        end = lookup(self.word_offsets, phrases[:, 0] + 1, size)
        longer = where_true((lengths > 1) & (end > start))

        # Two searches for each: one stops before the equal suffixes, and one after them.
        rows = longer.repeat(2)
        passes_equal = positions(2, longer).repeat_interleave(len(longer))[:, None]  # 0, then 1
        low = take(start, rows)[:, None]  # [searches, 1]: all suffixes before it are passed
        highest = take(end, rows)[:, None] - 1
        wanted = take(phrases, rows).int()[:, None]  # [searches, 1, depth]
        # In a comparison, a word outweighs all those after it, and padding weighs nothing.
        weights = length_mask(take(lengths, rows), depth) * 2.0 ** (depth - positions(depth, rows))
        weights = weights[:, None]

        # Each round settles some bits of the answer, by probing evenly spaced suffixes.
        # Few phrases are cheaper to find with many probes a round, and many with one.
        probes_per_search = _PROBES_PER_ROUND // (len(rows) + 1)
        bits_per_round = max(probes_per_search.bit_length() - 1, 1)
        total_bits = int((highest - low).max() + 1).bit_length() if len(rows) else 0
        steps = positions(1 << min(bits_per_round, total_bits), rows)[1:]  # 1, 2, 3, ...
        for shift in reversed(range(0, total_bits, bits_per_round)):
            stride = 1 << shift
            probes = low.add(steps, alpha=stride).sub_(1)  # [searches, probes]
            suffixes = take(self.order, torch.minimum(probes, highest).view(-1))
            probed = _windows(words, suffixes.long(), depth).view(len(rows), -1, depth)
            # The sum is negative for a suffix before the phrase, and 0 for one that has it.
            is_passed = ((probed - wanted).sign_() * weights).sum(2) < passes_equal
            is_passed.logical_and_(probes <= highest)
            low.add_(is_passed.sum(1, keepdim=True), alpha=stride)
        before_equal, after_equal = low.view(2, len(longer))
        start[longer] = before_equal
        end[longer] = after_equal
        return start, end - start
