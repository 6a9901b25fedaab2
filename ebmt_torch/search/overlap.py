"""Counting the words that each of a batch of inputs shares with every example."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import run_starts
from ebmt_torch.ops.tables import KeyIndex, RaggedTable, Resizable, empty_ids

BLOCK = 64  # examples of like length, whose best overlap is looked at first
MOST_SHARED = 127  # a count is a byte with its top bit to spare
_DENSE_SHARE = 128  # a term in more than one of this many examples gets a whole row


def _terms(sentences: Ragged) -> tuple[Tensor, Tensor]:
    """The sentence and key of each word. A word's second use in a sentence is another term."""
    keys = pack(sentences.owner, sentences.values).sort().values
    own = positions(len(keys), keys)
    repeat = own - own.masked_fill(~run_starts(keys), 0).cummax(0).values
    return keys >> 32, pack(repeat, keys & 0xFFFFFFFF)


class OverlapIndex(Resizable):
    """Its columns are the examples, shortest first, padded to whole blocks."""

    def __init__(self) -> None:
        super().__init__()
        self.example: Tensor = empty_ids()  # by column
        self.shortest: Tensor = empty_ids()  # by block: the length of its first example
        self.terms = KeyIndex()  # commonest first
        self.dense: Tensor = nn.Buffer(torch.zeros(0, 0, dtype=torch.uint8))  # and a row of zeros
        self.postings = RaggedTable(torch.int32)  # the columns of the other terms
        self.rarity: Tensor = nn.Buffer(torch.zeros(0))  # by term

    def fit(self, sentences: Ragged) -> None:
        lengths, order = sentences.lengths.sort(stable=True)
        self.example, self.shortest = pad(order, (0, -len(order) % BLOCK)), lengths[::BLOCK].clone()
        column, keys = _terms(sentences[order])
        keys, term, counts = keys.unique(return_inverse=True, return_counts=True)
        counts, order = counts.sort(descending=True, stable=True)
        self.terms.store(take(keys, order))
        self.rarity = (1 + len(sentences) / counts).log().sqrt()
        term, by_term = take(order.argsort(), term).sort(stable=True)
        column, rows = take(column, by_term), int((counts * _DENSE_SHARE > len(sentences)).sum())
        self.dense = self.dense.new_zeros(rows + 1, len(self.example))
        common = term < rows
        self.dense[term[common], column[common]] = 1
        self.postings.store(Ragged.from_owners(column[~common], term[~common], len(keys)))

    def forward(self, inputs: Ragged) -> Tensor:
        """[B, blocks, BLOCK] bytes: the size of the multiset intersection, up to MOST_SHARED."""
        sentence, keys = _terms(inputs)
        term, zeros = self.terms.find(keys), len(self.dense) - 1
        terms = Ragged.from_owners(term, sentence, len(inputs)).filter(term >= 0)
        terms = terms.filter(terms.rank < MOST_SHARED)
        first, *others = terms.filter(terms.values < zeros).padded(zeros).T
        wide = self.dense.view(torch.long)  # eight counts in each addition
        counts, more = take(wide, first), wide.new_empty(len(first), wide.shape[1])
        for rows in others:
            counts += torch.index_select(wide, 0, rows, out=more)
        counts, rare = counts.view(torch.uint8), where_true(terms.values >= zeros)
        found = self.postings[take(terms.values, rare)]
        cells = take(take(terms.owner, rare) * len(self.example), found.owner) + found.values
        counts.view(-1).index_add_(0, cells, counts.new_ones(len(cells)))
        return counts.view(len(inputs), -1, BLOCK)


def reaching(counts: Tensor, peaks: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
    """The input and column of each cell that has what its block needs [B, blocks]."""
    blocks = where_true((peaks >= needed).flatten())
    cells = take(counts.view(-1, BLOCK), blocks)
    # Adding 128 - needed to eight bytes at once sets the top bit of those that have enough.
    ones = 0x0101010101010101
    lifted = cells.view(torch.long) + ((128 - take(needed.flatten(), blocks)) * ones)[:, None]
    flags = lifted.flatten().bitwise_and_(0x80 * ones - (1 << 64))
    eights = where_true(flags)
    at = where_true(take(flags, eights).view(torch.uint8))
    cell = take(eights, at >> 3) * 8 + (at & 7)
    block = take(blocks, cell // BLOCK)
    sentence = block // peaks.shape[1]
    column = (block - sentence * peaks.shape[1]) * BLOCK + (cell & (BLOCK - 1))
    return sentence, column
