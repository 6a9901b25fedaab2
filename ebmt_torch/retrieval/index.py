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

Sentences are a `Ragged`: their word ids end to end in `values`, where `owner` gives each one's
sentence. `take(a, i)` is `a[i]`. Shapes: B inputs, and P pairs of an input of up to I words and an
example of up to J.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ebmt_torch.ops.bit_edit import BLOCK_BITS, BitPatterns
from ebmt_torch.ops.edit import edit_distance, plain_costs
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.memo import Memo
from ebmt_torch.ops.parallel import local_map
from ebmt_torch.ops.ragged import Ragged, buckets, positions, take, where_true
from ebmt_torch.ops.segments import segment_log_softmax, segment_max, top_per_segment
from ebmt_torch.ops.tables import (
    GrowingTable,
    Resizable,
    empty_ids,
    find_sorted,
    lookup,
)
from ebmt_torch.retrieval.overlap import BLOCK, OverlapIndex, lowest_bit

Comparer = Callable[[Tensor, Tensor], Tensor]  # inputs [P], examples [P] -> similarities [P]
SubstitutionCosts = Callable[[Ragged, Ragged], Tensor]  # inputs, examples -> [P, I, J]

# Pairs of an input and an example, whose shared words are counted at once.
_OVERLAPS_PER_BATCH = 1 << 24
_TRIALS_PER_RESULT = 3  # likely examples that are compared first, to set a floor
_INPUTS_PER_BATCH = 512  # the most that are searched at once
ROUNDING = 1e-6  # keeps an example that ties with the floor
_CELLS_PER_BATCH = 1 << 21  # of the tables of edit distance
_MOST_BLOCKS = 1024  # so every search is exact up to 65,536 examples
_STEPS_OF_RARITY = 1 << 12  # a rarity is multiplied by this before it is rounded
_SHARPNESS = 8.0  # of the softmax over similarities that shares out an input's votes


@dataclass(frozen=True)
class Neighbours:
    """Pairs of an input and an example: by input, and then nearest first."""

    sentence: Tensor  # [P]: the input's number
    example: Tensor  # [P]: the example's number
    similarity: Tensor  # [P]: 1 - distance / the longer length, or the score of another method

    def __len__(self) -> int:
        return len(self.sentence)

    def __getitem__(self, rows: Tensor) -> "Neighbours":
        return Neighbours(
            take(self.sentence, rows), take(self.example, rows), take(self.similarity, rows)
        )

    @staticmethod
    def of_batches(batches: Sequence["Neighbours"], size: int) -> "Neighbours":
        """Join the results for one or more consecutive batches of `size` inputs."""
        sentences = [pairs.sentence + number * size for number, pairs in enumerate(batches)]
        examples = [pairs.example for pairs in batches]
        scores = [pairs.similarity for pairs in batches]
        return Neighbours(torch.cat(sentences), torch.cat(examples), torch.cat(scores))

    def scored(self, scores: Tensor) -> "Neighbours":
        """The same pairs, with these in place of their similarities."""
        return Neighbours(self.sentence, self.example, scores)

    def votes(self, inputs: int) -> Tensor:
        """Each example's similarity, times its share among the examples of its input."""
        shares = segment_log_softmax(_SHARPNESS * self.similarity, self.sentence, inputs).exp()
        return self.similarity * shares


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
        compare = self._comparer(inputs, examples, int(examples.values.max()) + 1)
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
        size = min(_OVERLAPS_PER_BATCH // len(self.overlap.example) + 1, _INPUTS_PER_BATCH)
        size *= gpu_batch_factor(inputs.values.device)
        # Inputs of like length go together. The fast edit distance has a bit for each input word,
        # so inputs that are too long for one integer get batches of their own.
        is_long = inputs.lengths > BLOCK_BITS
        order = inputs.lengths.argsort(stable=True)
        short_inputs = order[~is_long[order]]
        batches = [*short_inputs.split(size), *where_true(is_long).split(size)]

        def search(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            pairs = self._nearest(inputs[rows], count, exact, threshold)
            return take(rows, pairs.sentence), pairs.example, pairs.similarity

        results = local_map(search, [rows for rows in batches if len(rows)], order.device)
        no_pairs = (order[:0], order[:0], self.overlap.rarity[:0])
        sentences, examples, similarities = zip(no_pairs, *results, strict=True)
        pairs = Neighbours(torch.cat(sentences), torch.cat(examples), torch.cat(similarities))
        return pairs[pairs.sentence.argsort(stable=True)]

    def _nearest(self, inputs: Ragged, count: int, exact: bool, threshold: float) -> Neighbours:
        """`nearest`, for one batch of B inputs."""
        index = self.overlap
        blocks = len(index.shortest)
        compare = self._stored_comparer(inputs)
        overlaps = index.forward(inputs)
        # [B, blocks]: each block's highest overlap, and as bits, the examples that have it
        peaks, holders = overlaps.peaks()
        longer = torch.maximum(inputs.lengths[:, None].clamp(min=1).float(), index.shortest.float())
        bounds = peaks / longer  # no example of a block is more similar

        floor = index.rarity.new_zeros(len(inputs))
        trials = _TRIALS_PER_RESULT * count + 2 * math.isqrt(blocks)
        if trials < blocks:  # try one example from each of the most hopeful blocks
            block = bounds.topk(trials, sorted=False).indices
            column = block * BLOCK + lowest_bit(holders.gather(1, block))
            sentence = positions(len(inputs), block).repeat_interleave(trials)
            tried = compare(sentence, take(index.example, column.flatten()))
            floor = tried.view(-1, trials).topk(count).values[:, -1]
        floor = (floor.clamp(min=threshold) - ROUNDING).clamp(min=ROUNDING).float()

        least_bound = floor  # of a block that is searched
        most_blocks = max(_MOST_BLOCKS, trials)
        if not exact and blocks > most_blocks:
            cut_off = bounds.topk(most_blocks, sorted=False).values.amin(1)
            least_bound = torch.maximum(floor, cut_off - ROUNDING)
        hopeful = where_true((bounds >= least_bound[:, None]).flatten())
        needed = take(least_bound, hopeful // blocks) * take(longer.flatten(), hopeful)
        sentence, column = overlaps.reaching(hopeful, needed.ceil().long())
        example = take(index.example, column)
        pairs = Neighbours(sentence, example, compare(sentence, example))
        reaches_floor = pairs.similarity >= take(floor - ROUNDING, sentence)
        return self._best(inputs, pairs[where_true(reaches_floor)], count)

    def _comparer(self, inputs: Ragged, texts: Ragged, size: int) -> Comparer:
        """The plain similarity of pairs of an input and a text. The texts' ids are below `size`."""
        known = inputs.with_values(inputs.values.masked_fill(inputs.values >= size, -1))
        patterns = BitPatterns(known, size)

        def compare(sentence: Tensor, example: Tensor) -> Tensor:
            lengths = take(texts.offsets, example + 1) - take(texts.offsets, example)
            longer = torch.maximum(take(inputs.lengths, sentence), lengths)
            similarity = 1 - patterns.distances(sentence, texts, example) / longer
            return similarity.to(self.overlap.rarity)

        return compare

    def _stored_comparer(self, inputs: Ragged) -> Comparer:
        """Give a `_comparer` for the stored sentences, in which a retired one scores -1."""
        compare = self._comparer(inputs, self.source.rows, int(self.source_size))
        if not len(self.retired):
            return compare

        def compare_unless_retired(sentence: Tensor, example: Tensor) -> Tensor:
            is_retired = find_sorted(self.retired, example) >= 0
            return compare(sentence, example).masked_fill(is_retired, -1)

        return compare_unless_retired

    def _best(self, inputs: Ragged, pairs: Neighbours, count: int) -> Neighbours:
        """Each input's `count` best pairs: by similarity, then shared rarity, then example number.

        The sorts are stable, so they run in the reverse of that order.
        """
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
