"""Counting the words that each of a batch of inputs shares with every example.

An *example* is a stored sentence. Shared words limit how similar it can be to an input, so these
counts let a search skip most examples.

An int64 holds one bit for each of a *block* of 64 examples. A count is spread over several such
*planes*, lowest bit first, so that one bitwise operator works on 64 counts. Three examples that
share 1, 2 and 3 words with an input have the bits 1, 0, 1 in plane 0, and 0, 1, 1 in plane 1.

The index has a row of bits for each *term*: a word, and which of its uses in a sentence this is.
An input's counts are the sum of its terms' rows, which is worked out as an adder circuit would.
So "the cat the" has the terms (the, 0), (cat, 0) and (the, 1), and shares two with "the the dog".

Sentences are a `Ragged`: their word ids end to end in `values`, where `owner` gives each one's
sentence and `rank` its position there. `pack` makes one int64 key of two numbers, and a `KeyIndex`
finds each key's row, or -1.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.ops.counting import KeyCounter
from ebmt_torch.ops.growth import cache_step
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, offsets_of, positions, runs, take, where_true
from ebmt_torch.ops.segments import rank_in_run
from ebmt_torch.ops.spool import large_zeros
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, empty_ids

BLOCK = 64  # the examples that one int64 has a bit for
_WORDS_PER_CHUNK = 1 << 20  # that are indexed at once
_CELLS_PER_STEP = 1 << 20  # int64s of the rows that are added up at once
_DENSE_SHARE = 256  # a term in more than one of this many examples gets a whole row of bits


def _terms(sentences: Ragged) -> tuple[Tensor, Tensor]:
    """The sentence and key of each word. A word's second use in a sentence is another term."""
    keys = pack(sentences.owner, sentences.values).sort().values
    sentence, word = unpack(keys)
    return sentence, pack(rank_in_run(keys), word)


@dataclass(frozen=True)
class Overlaps:
    """The words that B inputs share with each example. Plane k holds bit k of each count."""

    planes: list[Tensor]  # each [B, blocks]

    def peaks(self) -> tuple[Tensor, Tensor]:
        """Each block's highest count, and the bits of the examples that have it."""
        peak = torch.zeros_like(self.planes[0])
        holders = torch.full_like(self.planes[0], -1)  # -1 has all 64 bits set
        # From the highest bit down: if any holder has this bit, those without it drop out.
        for plane in reversed(self.planes):
            higher = holders & plane
            is_any = (higher | -higher) >> 63  # -1, which is all ones, unless `higher` is 0
            holders.bitwise_and_(~is_any).bitwise_or_(higher)
            peak.add_(peak).sub_(is_any)  # twice the peak, plus 1 if any has the bit
        return peak, holders

    def reaching(self, blocks: Tensor, needed: Tensor) -> Tensor:
        """For each of these blocks, the bits of the examples whose counts are at least `needed`.

        `blocks` are indices into a flattened plane, and `needed` has a count for each of them.
        """
        # From the lowest bit up: is each count enough, as far as the bits so far can tell?
        enough = torch.full_like(blocks, -1)
        for number, plane in enumerate(self.planes):
            has_bit = take(plane.flatten(), blocks)
            is_optional = ((needed >> number) & 1) - 1  # all ones, if `needed` lacks this bit
            # A needed bit must be there, and the lower ones enough. Otherwise either will do.
            enough = (has_bit & enough) | ((has_bit | enough) & is_optional)
        return enough

    def listed(self, blocks: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The input and the column of each bit that is set in `chosen`, for these blocks."""
        # Few bits are set, so only the bytes that are not 0 are taken apart.
        as_bytes = chosen.view(torch.uint8)
        used_bytes = where_true(as_bytes)
        bit_masks = (1 << positions(8, used_bytes)).byte()
        bits = take(as_bytes, used_bytes)[:, None] & bit_masks  # [used bytes, 8]
        set_bits = where_true(bits.flatten())
        # In `chosen` as one long row of bits. `>> 3` divides by 8, and `& 7` is the remainder.
        place = take(used_bytes, set_bits >> 3) * 8 + (set_bits & 7)
        block = take(blocks, place // BLOCK)
        blocks_per_input = self.planes[0].shape[1]
        sentence = block // blocks_per_input
        column = block % blocks_per_input * BLOCK + place % BLOCK
        return sentence, column


def lowest_bit(bits: Tensor) -> Tensor:
    """The position of the lowest set bit of each int64.

    >>> lowest_bit(torch.tensor([0b0001, 0b1100]))
    tensor([0, 2])
    """
    only_lowest = bits & -bits
    return only_lowest.double().abs().log2().round().long()  # bit 63 alone is a negative number


class OverlapIndex(Resizable):
    """An inverted index that counts the words that an input shares with every example.

    Its columns are the examples, shortest first, padded to whole blocks.
    """

    def __init__(self) -> None:
        super().__init__()
        self.example: Tensor = empty_ids()  # by column
        self.shortest: Tensor = empty_ids()  # by block: the length of its first example
        self.terms = KeyIndex()  # commonest first
        # [common terms + 1, blocks]: a row of bits for each common term, and then one of zeros.
        self.dense: Tensor = nn.Buffer(torch.zeros(0, 0, dtype=torch.long))
        self.postings = RaggedTable(torch.int32)  # the columns of the other terms
        self.rarity: Tensor = nn.Buffer(torch.zeros(0))  # by term: sqrt(log(1 + examples / uses))

    def fit(self, sentences: Ragged) -> None:
        """Index these sentences, in two passes over chunks of them."""
        lengths, order = sentences.lengths.sort(stable=True)
        self.example = pad(order, (0, -len(order) % BLOCK))
        self.shortest = lengths[::BLOCK].clone()
        chunks = [(start, order[start:end]) for start, end in runs(lengths, _WORDS_PER_CHUNK)]

        # The first pass counts the terms, and numbers them from the commonest.
        counter = KeyCounter(lengths[:0])
        for _, rows in chunks:
            counter.add(_terms(sentences[rows].long())[1])
        keys, counts = counter.totals()
        counts, by_count = counts.sort(descending=True, stable=True)
        self.terms.store(take(keys, by_count))
        self.rarity = (1 + len(sentences) / counts).log().sqrt().to(self.rarity.dtype)
        common = int((counts * _DENSE_SHARE > len(sentences)).sum())  # how many get a row of bits
        self.dense = large_zeros((common + 1, len(self.shortest)), torch.long, order.device)
        is_rare = positions(len(counts), counts) >= common
        offsets = offsets_of(counts * is_rare)
        columns = large_zeros([int(offsets[-1])], torch.int32, order.device)

        # The second pass sets the bits of the common terms, and fills the lists of the others.
        filled = offsets[:-1].clone()  # by term: where its list goes on
        for start, rows in chunks:
            column, keys = _terms(sentences[rows].long())
            term = self.terms.find(keys)
            column = column + start
            is_common = term < common
            _set_bits(self.dense, term[is_common], column[is_common])
            term, by_term = term[~is_common].sort(stable=True)
            rare_columns = take(column[~is_common], by_term).int()
            additions = Ragged.from_owners(rare_columns, term, len(counts))
            columns[take(filled, term) + additions.rank] = additions.values
            filled += additions.lengths
        self.postings.store(Ragged(columns, offsets))

    def forward(self, inputs: Ragged) -> Overlaps:
        """Count the words that each input shares with each example, repeated words included."""
        # A few inputs are counted at a time, so that their rows of bits stay in a CPU's cache.
        cells = cache_step(_CELLS_PER_STEP, inputs.values.device)
        step = max(cells // (inputs.width * len(self.shortest)), 1)
        sentence, keys = _terms(inputs)
        term = self.terms.find(keys)
        known = Ragged.from_owners(term, sentence, len(inputs)).filter(term >= 0)

        # A row of bits for each term of each input. Padding and rare terms get the row of zeros.
        zero_row = len(self.dense) - 1
        table = known.padded(zero_row).T.clamp(max=zero_row)  # [terms, B]
        # The rare terms have lists instead. Each entry of those is one bit to set.
        rare = where_true(known.values >= zero_row)
        listed = self.postings[take(known.values, rare)]  # a row of columns for each rare term
        term_of_bit = take(rare, listed.owner)
        input_of_bit = take(known.owner, term_of_bit)
        table_row_of_bit = take(known.rank, term_of_bit)
        starts = [*range(0, len(inputs), step), len(inputs)]
        cuts = torch.searchsorted(input_of_bit, input_of_bit.new_tensor(starts)).tolist()

        parts = []
        for (start, end), (low, high) in zip(pairwise(starts), pairwise(cuts), strict=True):
            rows = take(self.dense, table[:, start:end].flatten())  # [terms * inputs, blocks]
            row = table_row_of_bit[low:high] * (end - start) + input_of_bit[low:high] - start
            _set_bits(rows, row, listed.values[low:high])
            parts.append(_add_up(list(rows.view(len(table), end - start, -1))))
        return Overlaps([torch.cat(planes) for planes in zip(*parts, strict=True)])


def _add_up(addends: list[Tensor]) -> list[Tensor]:
    """Add tensors of bits, and give the planes of the sums. It overwrites the addends.

    A full adder turns three bits of one plane into one bit, and a carry for the next plane.

    >>> _add_up([torch.tensor(0b111), torch.tensor(0b110), torch.tensor(0b100)])  # 3, 2 and 1
    [tensor(5), tensor(6)]
    """
    planes = []
    while addends:
        total = addends.pop()
        carries = []
        while addends:
            second = addends.pop()
            carry = total & second
            total ^= second
            if addends:
                third = addends.pop()
                carry |= torch.bitwise_and(total, third, out=second)  # reuses its memory
                total ^= third
            carries.append(carry)
        planes.append(total)
        addends = carries
    return planes


def _set_bits(table: Tensor, row: Tensor, column: Tensor) -> None:
    """Set these bits of `table` [rows, blocks]. None may be set yet, as they are added."""
    # `>> 6` divides by 64, and `& 63` is the remainder.
    block = row * table.shape[1] + (column >> 6)
    table.view(-1).index_add_(0, block, 1 << (column & 63))
