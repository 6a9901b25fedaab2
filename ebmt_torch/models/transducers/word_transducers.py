"""Head transducers over word pairs, learned from a corpus by hierarchical alignment."""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligner import Aligner
from ebmt_torch.models.transducers.biparse import HEAD, Biparse
from ebmt_torch.models.transducers.head_transducer import HeadTransducer
from ebmt_torch.models.transducers.phi import Phi
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import hash_columns, hash_rows, pack, unpack
from ebmt_torch.ops.ragged import Ragged, expand, take, where_true
from ebmt_torch.ops.tables import Resizable, empty_ids
from ebmt_torch.progress import track
from ebmt_torch.text.vocabulary import NULL, SPECIALS

_CELLS_PER_BATCH = 1 << 22  # items of the chart of `Biparse`
_INSERTIONS = 8  # the commonest words that a transducer may write without reading one


def pair_keys(words: Tensor, outputs: Ragged) -> Tensor:
    """The names of pairs of a source word, or NULL, and a row of output tokens."""
    return hash_columns(words, hash_rows(outputs.with_values(unpack(outputs.values)[1])))


def _pairings(source: Ragged, target: Ragged, row: Tensor, spans: Tensor) -> tuple[Tensor, Ragged]:
    start, end, low, high = spans.T
    words = take(source.values, take(source.offsets, row) + (end - 1).clamp(min=0))
    owner, rank = expand(high - low)
    tokens = take(target.values, take(take(target.offsets, row) + low, owner) + rank)
    return words.masked_fill(start == end, NULL), Ragged.from_lengths(tokens, high - low)


class WordTransducers(Resizable):
    """The head transducers of all word pairs (Alshawi, Bangalore and Douglas, 2000)."""

    def __init__(self) -> None:
        super().__init__()
        self.machine = HeadTransducer()
        self.insertions: Tensor = empty_ids()  # the commonest partners of the empty word

    @torch.no_grad()
    def fit(
        self, source: Ragged, target: Ragged, longest: int, aligner: Aligner | None, *stems: Ragged
    ) -> None:
        """Word pairs gain by the aligner's posteriors on `stems`, or without one by phi.

        Alignment takes time in the sixth power of the length, so longer pairs are left out.
        """
        with source.values.device:
            phi = Phi()
        if aligner is None:
            phi.fit(source, target)
        short = where_true(torch.maximum(source.lengths, target.lengths) <= longest)
        shapes, order = pack(source.lengths, target.lengths)[short].sort(stable=True)
        shapes, counts = shapes.unique_consecutive(return_counts=True)
        budget = _CELLS_PER_BATCH * growth(short.device)
        batches = [
            rows
            for shape, alike in zip(
                shapes.tolist(), short[order].split(counts.tolist()), strict=True
            )
            for rows in alike.split(
                budget // (((shape >> 32) + 1) * (shape % (1 << 32) + 1)) ** 2 + 1
            )
        ]
        events = [short.new_zeros(4, 0)]
        inserted = [short[:0]]
        for rows in track(batches, "Aligning hierarchically"):
            sides = source[rows], target[rows]
            if aligner is None:
                gains = phi(*sides)
            else:
                gains = aligner.posteriors(*(side[rows] for side in stems)).mean(0)
            found = Biparse(gains).events()
            head = pair_keys(*_pairings(*sides, found.sentence, found.head))
            words, outputs = _pairings(*sides, found.sentence, found.dependent)
            events.append(torch.stack([head, found.state, found.move, pair_keys(words, outputs)]))
            inserted.append(outputs[where_true((words == NULL) & (found.move != HEAD))].values)
        self.machine.fit(*torch.cat(events, 1))
        words, counts = torch.cat(inserted).unique(return_counts=True)
        words = words[counts.argsort(descending=True, stable=True)]
        self.insertions = words[words >= len(SPECIALS)][:_INSERTIONS]
