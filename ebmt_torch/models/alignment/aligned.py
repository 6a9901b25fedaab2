"""A word-aligned corpus: what the lexicon, the rules and the examples are all made from."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, runs, take, tally_of
from ebmt_torch.text.vocabulary import is_literal

_TOKENS_PER_CHUNK = 1 << 19  # of both sides, that a stage takes as int64 at once


@dataclass(frozen=True)
class AlignedCorpus:
    """Sentence pairs as word ids, with the links between their words.

    A whole corpus may hold its ids in a narrow type. Its rows and runs do not.
    """

    source: Ragged
    target: Ragged
    links: Ragged  # sorted keys: pack(source position, target position)

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: Tensor) -> "AlignedCorpus":
        return AlignedCorpus(
            *(side[rows].long() for side in (self.source, self.target, self.links))
        )

    def runs(self) -> list[tuple[int, int]]:
        """The start and end of runs of pairs that are small enough to work on at once."""
        sizes = self.source.lengths + self.target.lengths
        return runs(sizes, _TOKENS_PER_CHUNK * growth(sizes.device))

    def run(self, start: int, end: int) -> "AlignedCorpus":
        return AlignedCorpus(*(x.run(start, end) for x in (self.source, self.target, self.links)))

    @staticmethod
    def cat(parts: list["AlignedCorpus"]) -> "AlignedCorpus":
        return AlignedCorpus(
            *map(Ragged.cat, zip(*((x.source, x.target, x.links) for x in parts), strict=True))
        )

    @cached_property
    def tokens(self) -> tuple[Tensor, Tensor]:
        """Each link's two ends, as indices into `source.values` and `target.values`."""
        i, j = unpack(self.links.values)
        source, target = (
            take(side.offsets, self.links.owner) for side in (self.source, self.target)
        )
        return source + i, target + j

    @cached_property
    def origins(self) -> Tensor:
        """For each target token, the last source position that it links to, or -1."""
        origins = torch.full_like(self.target.values, -1)
        return origins.scatter_reduce_(0, self.tokens[1], unpack(self.links.values)[0], "amax")

    def stranded(self, side: int) -> Ragged:
        """Shaped like the source (0) or target (1): whether each token is an unlinked literal."""
        words = (self.source, self.target)[side]
        alone = tally_of(self.tokens[side], len(words.values)) == 0
        return words.with_values(alone & is_literal(words.values))

    def matrix(self, rows: int, columns: int) -> Tensor:
        """[B, rows, columns], true where a source and a target word are linked."""
        matrix = self.links.values.new_zeros((len(self), rows, columns), dtype=torch.bool)
        matrix[self.links.owner, *unpack(self.links.values)] = True
        return matrix

    def tie_literals(self, copy_links: Ragged) -> "AlignedCorpus":
        """Link each literal to its copy and to nothing else, so that it can only be copied."""
        i, j = self.tokens
        words = self.links.filter(
            ~is_literal(self.source.values[i]) & ~is_literal(self.target.values[j])
        )
        tied = is_literal(self.target.values) & (copy_links.values >= 0)
        keys = torch.cat([words.values, pack(copy_links.values, copy_links.rank)[tied]])
        pair = torch.cat([words.owner, copy_links.owner[tied]])
        order = keys.argsort()
        order = order[pair[order].argsort(stable=True)]
        return AlignedCorpus(
            self.source, self.target, Ragged.from_owners(keys[order], pair[order], len(self))
        )
