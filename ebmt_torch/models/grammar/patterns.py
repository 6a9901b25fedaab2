"""The patterns that a batch of inputs could use. A pattern is the source side of a rule.

As in Lopez (2007), a *subpattern* is a run of words between nonterminals; the code's short name for
one is `piece`. An *inner pattern*, or `core`, is one to three of them with a nonterminal between
each two. A whole pattern may have a further nonterminal at each edge.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.extraction import GrammarConfig, RuleConfig
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, cells, length_mask, positions, take, where_true
from ebmt_torch.ops.segments import group
from ebmt_torch.ops.tables import lookup
from ebmt_torch.text.vocabulary import NONTERMINAL

MOST_SUBPATTERNS = 3  # two nonterminals cut a pattern into three at most
LEFT_GAP = 1  # a pattern's `edges` are the sum of this and the next
RIGHT_GAP = 2  # a nonterminal after the last word
EDGE_SHAPES = 4  # the values that such a sum can have


@dataclass(frozen=True)
class Subpatterns:
    """P runs of source words."""

    words: Tensor  # [P, longest], padded with 0
    lengths: Tensor  # [P]

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: Tensor) -> "Subpatterns":
        return Subpatterns(take(self.words, rows), take(self.lengths, rows))

    @property
    def keys(self) -> Tensor:
        return hash_columns(self.lengths, *self.words.T)

    @staticmethod
    def starting_at(windows: Tensor) -> tuple["Subpatterns", Tensor]:
        """The distinct prefixes of rows [N, longest], and the number [N, longest] of each."""
        width = windows.shape[1]
        lengths = positions(width, windows).repeat(len(windows)) + 1
        words = windows.long().repeat_interleave(width, 0) * length_mask(lengths, width)
        every = Subpatterns(words, lengths)
        first, member = group(every.keys)
        return every[first], member.view(-1, width)


@dataclass(frozen=True)
class InnerPatterns:
    """C patterns that start and end with a word, each as the numbers of its subpatterns."""

    pieces: Subpatterns
    piece: Tensor  # [C, 3], in source order; -1 after the last

    def __len__(self) -> int:
        return len(self.piece)

    def __getitem__(self, rows: Tensor) -> "InnerPatterns":
        return InnerPatterns(self.pieces, take(self.piece, rows))

    @cached_property
    def lengths(self) -> Tensor:
        """[C, 3]: of each piece."""
        return lookup(self.pieces.lengths, self.piece, 0)

    @cached_property
    def gaps(self) -> Tensor:
        return (self.piece[:, 1:] >= 0).sum(1)

    @staticmethod
    def of_pieces(pieces: Subpatterns) -> "InnerPatterns":
        return InnerPatterns(
            pieces, pad(positions(len(pieces), pieces.lengths)[:, None], (0, 2), value=-1)
        )

    def patterns(self, edges: Tensor) -> Ragged:
        """The symbols of each core with these edges."""
        words = self.pieces.words[self.piece.clamp(min=0)]  # [C, 3, longest]
        opens = torch.cat([(edges & LEFT_GAP > 0)[:, None], self.piece[:, 1:] >= 0], 1)
        mask = torch.cat([opens[:, :, None], length_mask(self.lengths, words.shape[2])], 2)
        symbols = pad(pad(words, (1, 0), value=NONTERMINAL).flatten(1), (0, 1), value=NONTERMINAL)
        return Ragged.from_mask(
            symbols, torch.cat([mask.flatten(1), (edges & RIGHT_GAP > 0)[:, None]], 1)
        )


def longest_subpattern(config: RuleConfig) -> int:
    return max(config.max_phrase, config.max_symbols - 1 if config.max_gaps else 0)


@cache
def _layouts(gaps: int, symbols: int, span: int) -> list[list[tuple[int, int]]]:
    """Each way to lay two or three pieces on `span` words: the start and length of each."""
    growing = [[(0, length)] for length in range(1, symbols)]
    layouts = []
    for count in range(1, gaps + 1):
        growing = [
            [*layout, (start, length)]
            for layout in growing
            for length in range(1, symbols - count - sum(x for _, x in layout) + 1)
            for start in range(sum(layout[-1]) + 1, span - length + 1)
        ]
        layouts += [layout + [(0, 0)] * (MOST_SUBPATTERNS - len(layout)) for layout in growing]
    return layouts


def input_subpatterns(inputs: Ragged, config: RuleConfig) -> tuple[Subpatterns, Tensor]:
    """Also [tokens, longest]: the piece of each start and length, or -1 past the sentence."""
    width = longest_subpattern(config)
    inside = length_mask(take(inputs.lengths, inputs.owner) - inputs.rank, width)
    pieces, number = Subpatterns.starting_at(
        pad(inputs.values, (0, width - 1)).unfold(0, width, 1) * inside
    )
    return pieces, number.masked_fill(~inside, -1)


def input_patterns(
    inputs: Ragged, pieces: Subpatterns, number: Tensor, config: GrammarConfig, max_span: int
) -> InnerPatterns:
    """The distinct cores that can be laid on the inputs, from the pieces in `number`."""
    singles = pad(number[number >= 0].unique()[:, None], (0, 2), value=-1)
    widest = min(max_span, int(inputs.lengths.max()))
    inner_gaps = config.max_gaps if config.shapes == "all" else min(config.max_gaps, 1)
    if not (layouts := _layouts(inner_gaps, config.max_symbols, widest)):
        return InnerPatterns(pieces, singles)
    start, length = number.new_tensor(layouts).unbind(2)  # [layouts, 3]
    room = take(inputs.lengths, inputs.owner) - inputs.rank
    token, layout = ((start + length).amax(1) <= room[:, None]).nonzero().T
    start = take(start, layout) + token[:, None]
    length = take(length, layout)
    piece = cells(number, start, (length - 1).clamp(min=0)).masked_fill(length == 0, -1)
    piece = take(piece, where_true(((piece >= 0) == (length > 0)).all(1)))
    return InnerPatterns(
        pieces, torch.cat([singles, take(piece, group(hash_columns(*piece.T))[0])])
    )
