"""The aligned corpus, searched by its sources."""

import torch
from torch import Tensor

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.ops.segments import top_per_segment
from ebmt_torch.ops.spool import Spool
from ebmt_torch.ops.tables import GrowingTable, empty_ids, narrowest
from ebmt_torch.retrieval.example_index import ExampleIndex
from ebmt_torch.retrieval.index import Neighbours, SentenceIndex

_LINKS_PER_STEP = 1 << 21  # that are narrowed at once


class AlignedExamples(ExampleIndex):
    """A translator's examples: an index that also keeps each pair's links, and takes more pairs.

    Added examples get the next numbers and an index of their own, beside the corpus's.
    """

    def __init__(self) -> None:
        super().__init__()
        self.links = GrowingTable()  # each end takes half the bits of their type
        self.added: Tensor = empty_ids()  # those that are not retired, latest first
        self.recent = SentenceIndex()  # of the first ones of `added`: those outside the main index

    @property
    def _link_bits(self) -> int:
        return 4 * self.links.values.element_size()

    def __getitem__(self, rows: Tensor) -> AlignedCorpus:
        links = self.links[rows]
        bits = self._link_bits
        keys = pack(links.values >> bits, links.values & ((1 << bits) - 1))
        return AlignedCorpus(self.source[rows], self.target[rows], links.with_values(keys))

    def fit_aligned(self, corpus: AlignedCorpus, max_length: int = 1 << 15) -> None:
        """No example, now or later, may be longer than `max_length`."""
        self.fit(corpus.source, targets=corpus.target)
        bits = 8 * narrowest(max_length).itemsize
        links = Spool(f"int{2 * bits}")
        for keys in corpus.links.values.split(_LINKS_PER_STEP):
            i, j = unpack(keys)
            links.append((i << bits) | j)
        self.links.values = links.tensor(keys.device)
        self.links.offsets = corpus.links.offsets

    def add(self, corpus: AlignedCorpus | None, replaced: Tensor) -> None:
        """Of the new examples, the first counts as the latest."""
        self.retired = torch.cat([self.retired, replaced]).unique()
        first = len(self.source)
        if corpus is not None:
            i, j = unpack(corpus.links.values)
            self.source.append(corpus.source)
            self.target.append(corpus.target)
            self.links.append(corpus.links.with_values((i << self._link_bits) | j))
        self._derived = {}
        kept = self.added[~torch.isin(self.added, replaced)]
        self.added = torch.cat([first + positions(len(self.source) - first, kept), kept])
        with kept.device:
            self.recent = SentenceIndex()
        if len(later := self.added[self.added >= len(self.source.rows)]):
            self.recent.store(self.source[later])

    def nearest(
        self, inputs: Ragged, count: int, exact: bool = True, threshold: float = 0.0
    ) -> Neighbours:
        """An added example wins a tie."""
        found = super().nearest(inputs, count, exact, threshold)
        if not len(self.recent):
            return found
        new = self.recent.nearest(inputs, count, exact, threshold)
        columns = new.sentence, take(self.added, new.example), new.similarity
        both = Neighbours(*map(torch.cat, zip(columns, vars(found).values(), strict=True)))
        return both[top_per_segment(both.similarity, both.sentence, count)]
