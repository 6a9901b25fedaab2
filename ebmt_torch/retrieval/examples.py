"""A translator's examples: its training pairs with their word alignments, searched by source.

The base class, `ExampleIndex`, stores the word ids of both sides and finds the sources nearest to
an input. It gives `Neighbours`: pairs of an input (`sentence`) and an `example`, with their
`similarity`. This file adds the links, and a way to add pairs after training. An example that a
newer one replaces is *retired*: it keeps its number, but no search gives it.

A link is a source position and a target position. To save memory, the two are stored as the high
and the low half of one integer, whose type is as narrow as the longest sentence allows. So with
halves of 8 bits, the link (2, 3) is stored as 2 * 256 + 3.
"""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.ops.segments import top_per_segment
from ebmt_torch.ops.spool import Spool
from ebmt_torch.ops.tables import GrowingTable, empty_ids, narrowest
from ebmt_torch.retrieval.example_index import ExampleIndex
from ebmt_torch.retrieval.index import SentenceIndex
from ebmt_torch.retrieval.neighbours import Neighbours

_LINKS_PER_STEP = 1 << 21  # that are narrowed at once


class AlignedExamples(ExampleIndex):
    """A translator's examples: an index that also keeps each pair's links, and takes more pairs.

    Added examples get the next numbers and an index of their own, beside the corpus's.
    """

    def __init__(self) -> None:
        super().__init__()
        self.links = GrowingTable()  # each end takes half the bits of their type
        self.added: Tensor = empty_ids()  # the added examples that are not retired, latest first
        # The index of the added examples that the main index lacks. They come first in `added`.
        self.recent = SentenceIndex()

    @property
    def _link_bits(self) -> int:
        return 4 * self.links.values.element_size()

    def __getitem__(self, rows: Tensor) -> AlignedCorpus:
        links = self.links[rows]
        bits = self._link_bits
        low_half = (1 << bits) - 1
        keys = pack(links.values >> bits, links.values & low_half)  # as `AlignedCorpus` has them
        return AlignedCorpus(self.source[rows], self.target[rows], links.with_values(keys))

    def fit_aligned(self, corpus: AlignedCorpus, max_length: int = 1 << 15) -> None:
        """Store this corpus. No example, now or later, may be longer than `max_length`."""
        self.fit(corpus.source, targets=corpus.target)
        bits = 8 * narrowest(max_length).itemsize
        links = Spool(f"int{2 * bits}")
        for keys in corpus.links.values.split(_LINKS_PER_STEP):
            source_position, target_position = unpack(keys)
            links.append((source_position << bits) | target_position)
        self.links.values = links.tensor(keys.device)
        self.links.offsets = corpus.links.offsets

    def add(self, corpus: AlignedCorpus | None, replaced: Tensor) -> None:
        """Append these examples, and retire the `replaced` ones, so that no search gives them.

        Of the new examples, the first counts as the latest.
        """
        self.retired = torch.cat([self.retired, replaced]).unique()
        first = len(self.source)
        if corpus is not None:
            source_position, target_position = unpack(corpus.links.values)
            self.source.append(corpus.source)
            self.target.append(corpus.target)
            links = (source_position << self._link_bits) | target_position
            self.links.append(corpus.links.with_values(links))
        self._derived = {}
        kept = self.added[~torch.isin(self.added, replaced)]
        new = first + positions(len(self.source) - first, kept)
        self.added = torch.cat([new, kept])
        with kept.device:
            self.recent = SentenceIndex()
        outside_main_index = self.added[self.added >= len(self.source.rows)]
        if len(outside_main_index):
            self.recent.store(self.source[outside_main_index])

    def nearest(
        self, inputs: Ragged, count: int, exact: bool = True, threshold: float = 0.0
    ) -> Neighbours:
        """The best of the corpus's examples and of the added ones. An added one wins a tie."""
        old = super().nearest(inputs, count, exact, threshold)
        if not len(self.recent):
            return old
        new = self.recent.nearest(inputs, count, exact, threshold)
        new = Neighbours(new.sentence, take(self.added, new.example), new.similarity)
        both = Neighbours.cat([new, old])
        return both[top_per_segment(both.similarity, both.sentence, count)]
