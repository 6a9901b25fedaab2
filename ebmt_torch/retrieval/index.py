"""Finding the examples nearest to a batch of inputs, by edit distance.

An *example* is a stored sentence. Its *similarity* to an input is 1 - their edit distance in words
/ the longer one's length. That is slow to compute for every example, but it has a bound: two
sentences are no more similar than the words that they share, over the longer one's length.

An `OverlapIndex` counts the shared words for all examples at once, in *blocks* of 64 examples of
like length. A few likely examples are compared first, and set a *floor* for each input. Then only
the examples whose bound reaches the floor are compared.

Say that the one nearest example to "open the red door" is wanted, and that "open the door" is tried
first. Its similarity is 3/4, which becomes the floor. "close the door" shares two words, so it can
reach 2/4 at most, and is skipped.

Inputs that are far from all examples get low floors, which rule few out. It is then quicker to
*scan*: to compare many inputs at once with every example. Both ways give the same results, as
`Neighbours`: three vectors with each pair's input (`sentence`), `example` and `similarity`.

Sentences are a `Ragged`: their word ids end to end in `values`, where `owner` gives each one's
sentence. `take(a, i)` is `a[i]`. Shapes: B inputs, and P pairs of an input of up to I words and an
example of up to J. A word's *rarity* is higher the fewer examples have it. Results are floats of
the same type and device as the index's `rarity`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ebmt_torch.ops.bit_edit import NARROW_BITS, WIDE_BITS, BitPatterns, count_bits
from ebmt_torch.ops.edit import edit_distance, plain_costs
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.memo import Memo
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, buckets, count_each, evenly, positions, take, where_true
from ebmt_torch.ops.segments import segment_max, top_per_segment
from ebmt_torch.ops.tables import (
    GrowingTable,
    Resizable,
    empty_ids,
    find_sorted,
    lookup,
)
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.retrieval.overlap import BLOCK, OverlapIndex, Overlaps, lowest_bit
from ebmt_torch.retrieval.scan import GROUP, edit_similarity, group_peaks

Comparer = Callable[[Tensor, Tensor], Tensor]  # inputs [P], examples [P] -> similarities [P]
SubstitutionCosts = Callable[[Ragged, Ragged], Tensor]  # inputs, examples -> [P, I, J]

# Pairs of an input and an example, whose shared words are counted at once.
_OVERLAPS_PER_BATCH = 1 << 24
_TRIALS_PER_RESULT = 3  # likely examples that are compared first, to set a floor
_INPUTS_PER_BATCH = 512  # the most that are searched at once
_SCAN_GAIN = 12  # a scan compares about this many pairs in the time that one costs by itself
_LEAST_SCANNED = 16  # with fewer inputs, a scan does not fill a processor's vector registers
_LEAST_SCANNED_BLOCKS = 16  # a smaller index is quick either way
_INPUTS_PER_SCAN = 512
_SAMPLED_INPUTS = 16  # by which it is decided whether to scan
ROUNDING = 1e-6  # keeps an example that ties with the floor
_CELLS_PER_BATCH = 1 << 21  # of the tables of edit distance
_MOST_BLOCKS = 1024  # so every search is exact up to 65,536 examples
_STEPS_OF_RARITY = 1 << 12  # a rarity is multiplied by this before it is rounded


def _batches(rows: Tensor, lengths: Tensor, size: int) -> list[Tensor]:
    """Group these rows by their `lengths`, into batches of up to `size`.

    The fast edit distance has a bit for each word of an input. So the inputs that fit a narrow
    integer, or one wide one, are kept apart from longer ones.
    """
    sorted_lengths, order = take(lengths, rows).sort(stable=True)
    limits = lengths.new_tensor([NARROW_BITS, WIDE_BITS])
    cuts = torch.searchsorted(sorted_lengths, limits, right=True).tolist()
    batches: list[Tensor] = []
    for alike in take(rows, order).tensor_split(cuts):
        if len(alike):
            batches += alike.tensor_split(math.ceil(len(alike) / size))
    return batches


class _Candidates(NamedTuple):
    """The examples that may be among the nearest to B inputs, by the words that they share."""

    overlaps: Overlaps
    blocks: Tensor  # those that have any, as input * the index's blocks + block
    bits: Tensor  # for each of those blocks, which of its examples
    floor: Tensor  # [B]: the least similarity of a result


class SentenceIndex(Resizable):
    """An exact search of stored sentences by edit distance."""

    def __init__(self) -> None:
        super().__init__()
        self.source = GrowingTable(torch.int32)
        self.retired: Tensor = empty_ids()  # sorted: replaced examples, which no search gives
        self.overlap = OverlapIndex()
        # One more than the highest word id that is stored.
        self.source_size: Tensor = nn.Buffer(torch.zeros((), dtype=torch.long))
        self._usual = Memo[int]()

    def __len__(self) -> int:
        return len(self.source) - len(self.retired)

    @property
    def usual_length(self) -> int:
        """The length that 99.5% of the sentences given to `store` do not exceed."""
        offsets = self.source.offsets
        rank = max(1, int(0.995 * len(self.source.rows)))
        return self._usual.get([offsets], lambda: int(offsets.diff().kthvalue(rank).values))

    def store(self, sentences: Ragged) -> None:
        self.source.store(sentences)
        self.overlap.fit(sentences)
        self.source_size = sentences.values.max().long() + 1

    def similarity(self, inputs: Ragged, pairs: Neighbours, costs: SubstitutionCosts) -> Tensor:
        """[P]: 1 less the edit distance with these costs, over the longer length."""
        sentences = inputs[pairs.sentence]
        examples = self.source[pairs.example]
        longer = torch.maximum(sentences.lengths, examples.lengths)
        distances = self.overlap.rarity.new_zeros(len(pairs))
        for rows in buckets(longer, _CELLS_PER_BATCH * gpu_batch_factor(longer.device)):
            first = sentences[rows]
            second = examples[rows]
            part = edit_distance(costs(first, second), first.lengths, second.lengths)
            distances = distances.index_copy(0, rows, part.to(distances.dtype))
        return 1 - distances / longer

    def plain_similarity(self, inputs: Ragged, pairs: Neighbours) -> Tensor:
        """`similarity` where every edit costs 1, which allows a faster, bit-parallel algorithm."""
        if not len(pairs):
            return self.overlap.rarity[:0]
        examples = self.source[pairs.example]
        patterns = BitPatterns(inputs, int(examples.values.max()) + 1)
        compare = self._comparer(patterns, inputs, examples)
        return compare(pairs.sentence, positions(len(pairs), pairs.sentence))

    def rank(
        self, inputs: Ragged, pairs: Neighbours, count: int, costs: SubstitutionCosts = plain_costs
    ) -> Neighbours:
        """Each input's `count` best pairs by edit distance. Ties keep their order."""
        similarity = self.similarity(inputs, pairs, costs)
        ranked = Neighbours(pairs.sentence, pairs.example, similarity)
        return ranked[top_per_segment(similarity, pairs.sentence, count)]

    @torch.no_grad()
    def nearest(
        self, inputs: Ragged, count: int, exact: bool = True, threshold: float = 0.0
    ) -> Neighbours:
        """Each input's most similar examples, of those that share a word and reach `threshold`.

        Ties go to the example with the rarest shared words, and then to the earliest. Unless
        `exact`, a large index is searched only in the blocks with the highest bounds.
        """
        device = inputs.values.device
        factor = gpu_batch_factor(device)
        no_rows = inputs.lengths[:0]
        parts = [Neighbours(no_rows, no_rows, self.overlap.rarity[:0])]
        remaining = positions(len(inputs), no_rows)

        def scan(rows: Tensor) -> Neighbours:
            return self._scan(inputs[rows], count, threshold).of_inputs(rows)

        def search(rows: Tensor) -> Neighbours:
            return self._search(inputs[rows], count, exact, threshold).of_inputs(rows)

        if self._should_scan(inputs, count, exact, threshold):
            batches = _batches(remaining, inputs.lengths, _INPUTS_PER_SCAN * factor)
            parts += local_map(scan, batches, device)
            result_counts = count_each(torch.cat([part.sentence for part in parts]), len(inputs))
            remaining = where_true(result_counts == 0)  # those that the scan could not settle
        size = min(_OVERLAPS_PER_BATCH // len(self.overlap.example) + 1, _INPUTS_PER_BATCH)
        parts += local_map(search, _batches(remaining, inputs.lengths, size * factor), device)
        pairs = Neighbours.cat(parts)
        return pairs[pairs.sentence.argsort(stable=True)]

    def _should_scan(self, inputs: Ragged, count: int, exact: bool, threshold: float) -> bool:
        """Whether, to judge by a few of the inputs, their shared words rule out too little."""
        blocks = len(self.overlap.example) // BLOCK
        if len(inputs) < _LEAST_SCANNED or blocks < max(count, _LEAST_SCANNED_BLOCKS):
            return False
        if not exact and blocks > _MOST_BLOCKS:
            return False  # a scan would find more, and a result must not depend on its batch
        sample = inputs[evenly(len(inputs), _SAMPLED_INPUTS, inputs.lengths)]
        compare = self._stored_comparer(self._patterns(sample), sample)
        candidates = self._candidates(sample, compare, count, exact, threshold)
        pair_count = int(count_bits(candidates.bits).sum())
        return pair_count * _SCAN_GAIN > len(sample) * len(self.overlap.example)

    def _scan(self, inputs: Ragged, count: int, threshold: float) -> Neighbours:
        """`nearest` for one batch, by a scan. It gives nothing for an input with a floor of 0.

        That is because a scan cannot tell which of the examples that score 0 share a word.
        """
        texts = self.source.rows
        columns = self.overlap.example  # by length, and then padding
        is_in_use = positions(len(columns), columns) < len(texts)
        is_in_use &= find_sorted(self.retired, columns) < 0
        is_in_use &= take(texts.lengths, columns) > 0
        groups = columns.view(-1, GROUP)
        is_in_use = is_in_use.view(-1, GROUP)
        patterns = self._patterns(inputs)
        peaks = group_peaks(inputs, patterns, texts, groups, is_in_use)  # [B, groups]
        peaks = peaks.to(self.overlap.rarity).float()  # rounded, as the results will be

        # A peak is the highest similarity in a small group of examples. So `count` examples reach
        # the `count`-th highest peak, and only the groups from that peak up need a closer look.
        floor = peaks.topk(count).values[:, -1].clamp(min=threshold) - 2 * ROUNDING
        floor = floor.masked_fill(floor <= 0, torch.inf)
        sentence, group = (peaks >= floor[:, None]).nonzero().T
        used = where_true(take(is_in_use, group).flatten())
        example = take(take(groups, group).flatten(), used)
        sentence = take(sentence, used // GROUP)
        compare = self._stored_comparer(patterns, inputs)
        pairs = Neighbours(sentence, example, compare(sentence, example))
        return self._best(inputs, pairs, floor, count)

    def _search(self, inputs: Ragged, count: int, exact: bool, threshold: float) -> Neighbours:
        """`nearest` for one batch, among the examples that share enough words."""
        compare = self._stored_comparer(self._patterns(inputs), inputs)
        candidates = self._candidates(inputs, compare, count, exact, threshold)
        sentence, column = candidates.overlaps.listed(candidates.blocks, candidates.bits)
        example = take(self.overlap.example, column)
        pairs = Neighbours(sentence, example, compare(sentence, example))
        return self._best(inputs, pairs, candidates.floor - ROUNDING, count)

    def _candidates(
        self, inputs: Ragged, compare: Comparer, count: int, exact: bool, threshold: float
    ) -> _Candidates:
        """Set each input's floor, and find the examples whose bound reaches it."""
        index = self.overlap  # its *columns* are the examples by length, and 64 make a block
        blocks = len(index.shortest)
        overlaps = index.forward(inputs)
        # [B, blocks]: each block's highest overlap, and as bits, the examples that have it
        peaks, holders = overlaps.peaks()
        longer = torch.maximum(inputs.lengths[:, None].clamp(min=1).float(), index.shortest.float())
        bounds = peaks / longer  # no example of a block is more similar

        # The `count`-th best of some trials is a floor. Each of the blocks with the highest bounds
        # gives one trial: its first example with the most shared words.
        floor = index.rarity.new_zeros(len(inputs))
        trials = _TRIALS_PER_RESULT * count + 2 * math.isqrt(blocks)  # more, as the index grows
        if trials < blocks:
            best_bounds, block = bounds.topk(trials, sorted=False)  # [B, trials]
            column = block * BLOCK + lowest_bit(holders.gather(1, block))
            # One that cannot reach the threshold could not raise the floor.
            trial = where_true(best_bounds.flatten() >= threshold)
            example = take(index.example, take(column.flatten(), trial))
            tried = floor.new_zeros(block.numel())
            tried.index_copy_(0, trial, compare(trial // trials, example))
            floor = tried.view(-1, trials).topk(count).values[:, -1]
        floor = (floor.clamp(min=threshold) - ROUNDING).clamp(min=ROUNDING).float()

        least_bound = floor  # of a block that is searched
        most_blocks = max(_MOST_BLOCKS, trials)
        if not exact and blocks > most_blocks:
            cut_off = bounds.topk(most_blocks, sorted=False).values.amin(1)
            least_bound = torch.maximum(floor, cut_off - ROUNDING)
        hopeful = where_true((bounds >= least_bound[:, None]).flatten())
        # An example of those blocks must share this many words to reach the floor.
        needed = take(least_bound, hopeful // blocks) * take(longer.flatten(), hopeful)
        bits = overlaps.reaching(hopeful, needed.ceil().long())
        return _Candidates(overlaps, hopeful, bits, floor)

    def _patterns(self, inputs: Ragged) -> BitPatterns:
        """The inputs as bit masks, to be compared with the stored sentences."""
        return BitPatterns(inputs, int(self.source_size))

    def _comparer(self, patterns: BitPatterns, inputs: Ragged, texts: Ragged) -> Comparer:
        """The plain similarity of pairs of an input and a text. `patterns` are of the inputs."""

        def compare(sentence: Tensor, example: Tensor) -> Tensor:
            lengths = take(texts.offsets, example + 1) - take(texts.offsets, example)
            distances = patterns.distances(sentence, texts, example)
            similarity = edit_similarity(distances, take(inputs.lengths, sentence), lengths)
            return similarity.to(self.overlap.rarity)

        return compare

    def _stored_comparer(self, patterns: BitPatterns, inputs: Ragged) -> Comparer:
        """Give a `_comparer` for the stored sentences, in which a retired one scores -1."""
        compare = self._comparer(patterns, inputs, self.source.rows)
        if not len(self.retired):
            return compare

        def compare_unless_retired(sentence: Tensor, example: Tensor) -> Tensor:
            is_retired = find_sorted(self.retired, example) >= 0
            return compare(sentence, example).masked_fill(is_retired, -1)

        return compare_unless_retired

    def _best(self, inputs: Ragged, pairs: Neighbours, floor: Tensor, count: int) -> Neighbours:
        """Each input's `count` best pairs: by similarity, then shared rarity, then example number.

        Pairs below their input's `floor` [B] are left out. The sorts are stable, so they run in the
        reverse of that order.
        """
        pairs = pairs[where_true(pairs.similarity >= take(floor, pairs.sentence))]
        best = pairs[top_per_segment(pairs.similarity, pairs.sentence, count)]
        lowest = -segment_max(-best.similarity, best.sentence, len(inputs))
        pairs = pairs[where_true(pairs.similarity >= take(lowest, pairs.sentence))]  # with all ties
        pairs = pairs[pairs.example.argsort(stable=True)]
        rarity = self._shared_rarity(inputs, pairs)
        pairs = pairs[top_per_segment(rarity.double(), pairs.sentence, len(pairs))]
        return pairs[top_per_segment(pairs.similarity, pairs.sentence, count)]

    def _shared_rarity(self, inputs: Ragged, pairs: Neighbours) -> Tensor:
        """[P]: the summed rarity of the example's words that its input has too, as an integer."""
        words = self.source[pairs.example]
        input_keys = pack(inputs.owner, inputs.values).unique()
        example_keys = pack(take(pairs.sentence, words.owner), words.values)
        is_shared = find_sorted(input_keys, example_keys) >= 0
        rarity = lookup(self.overlap.rarity, self.overlap.terms.find(words.values), 0) * is_shared
        # A GPU adds in no fixed order, which changes a sum of floats but not one of integers.
        steps = (rarity.double() * _STEPS_OF_RARITY).round().long()
        return words.with_values(steps).sum()
