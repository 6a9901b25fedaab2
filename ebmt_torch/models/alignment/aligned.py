"""A word-aligned corpus: what the lexicon, the rules and the examples are all made from.

Each side is a `Ragged`: the `values` of all sentences end to end, with the `owner` (the sentence)
and the `rank` (the position in it) of each. A *token* is an index into those values. A *literal* is
a number, URL or the like, which is copied and not translated.

A link is one int64, which `pack` makes of its two positions. So "maison bleue / blue house" has the
links pack(0, 1) and pack(1, 0).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack, unpack
from ebmt_torch.ops.ragged import Ragged, count_each, runs, take
from ebmt_torch.text.vocabulary import is_literal

_TOKENS_PER_CHUNK = 1 << 19  # of both sides together, in one of `AlignedCorpus.runs`


@dataclass(frozen=True)
class AlignedCorpus:
    """Sentence pairs as word ids, with the links between their words.

    A whole corpus may hold its ids in a narrow type. Rows and runs taken from it are int64.
    """

    source: Ragged
    target: Ragged
    links: Ragged  # sorted keys: pack(source position, target position)

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: Tensor) -> "AlignedCorpus":
        return AlignedCorpus(
            self.source[rows].long(), self.target[rows].long(), self.links[rows].long()
        )

    def runs(self) -> list[tuple[int, int]]:
        """The start and end of runs of pairs that are small enough to work on at once."""
        sizes = self.source.lengths + self.target.lengths
        return runs(sizes, _TOKENS_PER_CHUNK * gpu_batch_factor(sizes.device))

    def run(self, start: int, end: int) -> "AlignedCorpus":
        """The pairs from `start` up to `end`."""
        return AlignedCorpus(
            self.source.run(start, end), self.target.run(start, end), self.links.run(start, end)
        )

    @staticmethod
    def cat(parts: list["AlignedCorpus"]) -> "AlignedCorpus":
        return AlignedCorpus(
            Ragged.cat([part.source for part in parts]),
            Ragged.cat([part.target for part in parts]),
            Ragged.cat([part.links for part in parts]),
        )

    @cached_property
    def tokens(self) -> tuple[Tensor, Tensor]:
        """Each link's two ends, as indices into `source.values` and `target.values`."""
        source_position, target_position = unpack(self.links.values)
        source_start = take(self.source.offsets, self.links.owner)
        target_start = take(self.target.offsets, self.links.owner)
        return source_start + source_position, target_start + target_position

    @cached_property
    def origins(self) -> Tensor:
        """For each target token, the last source position that it links to, or -1."""
        origins = torch.full_like(self.target.values, -1)
        _, target_token = self.tokens
        source_position = unpack(self.links.values)[0]
        return origins.scatter_reduce_(0, target_token, source_position, "amax")

    def stranded(self, side: int) -> Ragged:
        """Shaped like the source (0) or target (1): whether each token is an unlinked literal."""
        words = (self.source, self.target)[side]
        is_unlinked = count_each(self.tokens[side], len(words.values)) == 0
        return words.with_values(is_unlinked & is_literal(words.values))

    def matrix(self, rows: int, columns: int) -> Tensor:
        """[B, rows, columns], true where a source and a target word are linked."""
        matrix = self.links.values.new_zeros((len(self), rows, columns), dtype=torch.bool)
        matrix[self.links.owner, *unpack(self.links.values)] = True
        return matrix

    def tie_literals(self, copy_links: Ragged) -> "AlignedCorpus":
        """Link each literal to its copy and to nothing else, so that it can only be copied.

        `copy_links` has, for each target token, the source position of an equal token, or -1.
        """
        source_token, target_token = self.tokens
        source_is_word = ~is_literal(self.source.values[source_token])
        target_is_word = ~is_literal(self.target.values[target_token])
        word_links = self.links.filter(source_is_word & target_is_word)

        is_copied = is_literal(self.target.values) & (copy_links.values >= 0)
        keys = torch.cat([word_links.values, pack(copy_links.values, copy_links.rank)[is_copied]])
        pair = torch.cat([word_links.owner, copy_links.owner[is_copied]])

        # Sort by pair, and within a pair by key.
        order = keys.argsort()
        order = order[pair[order].argsort(stable=True)]
        links = Ragged.from_owners(keys[order], pair[order], len(self))
        return AlignedCorpus(self.source, self.target, links)
