"""Counting the words that each of a batch of inputs shares with every example.

An int64 holds one bit for each of a block of 64 examples. A count is spread over several such
planes, lowest bit first, so that one bitwise operator works on 64 counts.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.ops.counting import KeyCounter
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, offsets_of, positions, runs, take, where_true
from ebmt_torch.ops.segments import rank_in_run
from ebmt_torch.ops.spool import large_zeros
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, empty_ids

BLOCK = 64  # the examples that one int64 has a bit for
_WORDS_PER_CHUNK = 1 << 20  # that are indexed at once
_DENSE_SHARE = 256  # a term in more than one of this many examples gets a whole row of bits


def _terms(sentences: Ragged) -> tuple[Tensor, Tensor]:
    """The sentence and key of each word. A word's second use in a sentence is another term."""
    keys = pack(sentences.owner, sentences.values).sort().values
    return keys >> 32, pack(rank_in_run(keys), keys & 0xFFFFFFFF)


@dataclass(frozen=True)
class Overlaps:
    """The words that B inputs share with each example. Plane k holds bit k of each count."""

    planes: list[Tensor]  # each [B, blocks]

    def peaks(self) -> tuple[Tensor, Tensor]:
        """Each block's highest count, and the bits of the examples that have it."""
        peak = torch.zeros_like(self.planes[0])
        holders = torch.full_like(self.planes[0], -1)
        for plane in self.planes[::-1]:
            higher = holders & plane
            is_any = (higher | -higher) >> 63  # all ones, unless `higher` is 0
            holders = holders.bitwise_and_(~is_any).bitwise_or_(higher)
            peak = peak.add_(peak).sub_(is_any)
        return peak, holders

    def reaching(self, blocks: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
        """The input and column of each count in the flat `blocks` that is at least `needed`."""
        enough = torch.full_like(blocks, -1)
        for number, plane in enumerate(self.planes):
            own = take(plane.flatten(), blocks)
            spare = ((needed >> number) & 1) - 1
            enough = (own & enough) | ((own | enough) & spare)
        eights = where_true(enough.view(torch.uint8))
        bits = take(enough.view(torch.uint8), eights)[:, None] & (1 << positions(8, eights)).byte()
        at = where_true(bits.flatten())
        place = take(eights, at >> 3) * 8 + (at & 7)
        block = take(blocks, place // BLOCK)
        width = self.planes[0].shape[1]
        return block // width, block % width * BLOCK + place % BLOCK


def lowest_bit(bits: Tensor) -> Tensor:
    return (bits & -bits).double().abs().log2().round().long()


class OverlapIndex(Resizable):
    """An inverted index that counts the words that an input shares with every example.

    Its columns are the examples, shortest first, padded to whole blocks.
    """

    def __init__(self) -> None:
        super().__init__()
        self.example: Tensor = empty_ids()  # by column
        self.shortest: Tensor = empty_ids()  # by block: the length of its first example
        self.terms = KeyIndex()  # commonest first
        self.dense: Tensor = nn.Buffer(torch.zeros(0, 0, dtype=torch.long))  # and a row of zeros
        self.postings = RaggedTable(torch.int32)  # the columns of the other terms
        self.rarity: Tensor = nn.Buffer(torch.zeros(0))  # by term

    def fit(self, sentences: Ragged) -> None:
        lengths, order = sentences.lengths.sort(stable=True)
        self.example = pad(order, (0, -len(order) % BLOCK))
        self.shortest = lengths[::BLOCK].clone()
        chunks = [(start, order[start:end]) for start, end in runs(lengths, _WORDS_PER_CHUNK)]
        counter = KeyCounter(lengths[:0])
        for _, rows in chunks:
            counter.add(_terms(sentences[rows].long())[1])
        keys, counts = counter.totals()
        counts, order = counts.sort(descending=True, stable=True)
        self.terms.store(take(keys, order))
        self.rarity = (1 + len(sentences) / counts).log().sqrt().to(self.rarity.dtype)
        common = int((counts * _DENSE_SHARE > len(sentences)).sum())
        self.dense = large_zeros((common + 1, len(self.shortest)), torch.long, order.device)
        offsets = offsets_of(counts * (positions(len(counts), counts) >= common))
        columns = large_zeros([int(offsets[-1])], torch.int32, order.device)
        filled = offsets[:-1].clone()
        for start, rows in chunks:
            column, keys = _terms(sentences[rows].long())
            term = self.terms.find(keys)
            column = column + start
            is_common = term < common
            _set_bits(self.dense, term[is_common], column[is_common])
            term, by_term = term[~is_common].sort(stable=True)
            found = Ragged.from_owners(take(column[~is_common], by_term).int(), term, len(counts))
            columns[take(filled, term) + found.rank] = found.values
            filled += found.lengths
        self.postings.store(Ragged(columns, offsets))

    def forward(self, inputs: Ragged) -> Overlaps:
        """The size of each multiset intersection."""
        sentence, keys = _terms(inputs)
        term = self.terms.find(keys)
        zeros = len(self.dense) - 1
        terms = Ragged.from_owners(term, sentence, len(inputs)).filter(term >= 0)
        table = terms.padded(zeros).T.clamp(max=zeros)
        rows = take(self.dense, table.flatten())
        rare = where_true(terms.values >= zeros)
        found = self.postings[take(terms.values, rare)]
        _set_bits(
            rows,
            take(take(terms.rank * len(inputs) + terms.owner, rare), found.owner),
            found.values,
        )
        planes: list[Tensor] = []
        addends = list(rows.view(*table.shape, -1))
        while addends:  # full adders: three bits of one plane give one, and a carry for the next
            total = addends.pop()
            carries = []
            while addends:
                other = addends.pop()
                carries.append(total & other)
                total ^= other
                if addends:
                    third = addends.pop()
                    carries[-1] |= torch.bitwise_and(total, third, out=other)
                    total ^= third
            planes = [*planes, total]
            addends = carries
        return Overlaps(planes)


def _set_bits(table: Tensor, row: Tensor, column: Tensor) -> None:
    table.view(-1).index_add_(0, row * table.shape[1] + (column >> 6), 1 << (column & 63))
