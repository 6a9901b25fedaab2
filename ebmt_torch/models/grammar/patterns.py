"""The patterns that a batch of inputs could use. A pattern is the source side of a rule.

As in Lopez (2007), a *subpattern* is a run of words between gaps, which are nonterminals. An *inner
pattern*, or *core*, is one to three subpatterns with a gap between each two. A whole pattern may
have a further gap at each edge. So "X gave it X up" has a left gap, and the core "gave it X up".

Before rules are cut from the corpus, this file lists the cores that are worth looking for. The
input "gave it up" has six without a gap: "gave", "it", "up", "gave it", "it up" and "gave it up".
It also has "gave X up", where the gap covers "it". A *layout* is such a shape without its words,
here "one word at 0, and one at 2", and every layout is tried at every word of the inputs.

A pattern's *symbols* are its words and gaps. The inputs are a `Ragged`: their word ids end to end.
A *token* is an index into those; its `owner` is its sentence, and its `rank` its position there.
`take(a, i)` is `a[i]`.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.models.grammar.extraction import GrammarConfig, RuleConfig
from ebmt_torch.ops.hashing import hash_columns
from ebmt_torch.ops.ragged import Ragged, cells, length_mask, positions, take, where_true
from ebmt_torch.ops.segments import group
from ebmt_torch.ops.tables import lookup
from ebmt_torch.text.vocabulary import NONTERMINAL

MOST_SUBPATTERNS = 3  # two gaps cut a pattern into three at most
# A pattern's `edges` are the sum of those of these two bits that apply to it.
LEFT_GAP = 1  # a gap before the first word
RIGHT_GAP = 2  # a gap after the last word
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
        """[P]: the hash of each."""
        return hash_columns(self.lengths, *self.words.T)

    @staticmethod
    def starting_at(windows: Tensor) -> tuple["Subpatterns", Tensor]:
        """Give the distinct prefixes of rows [N, longest], and each one's number [N, longest]."""
        width = windows.shape[1]
        lengths = positions(width, windows).repeat(len(windows)) + 1
        words = windows.long().repeat_interleave(width, 0) * length_mask(lengths, width)
        prefixes = Subpatterns(words, lengths)
        distinct, number = group(prefixes.keys)
        return prefixes[distinct], number.view(-1, width)


def _alone(numbers: Tensor) -> Tensor:
    """[C, 3]: the parts of cores that have just one subpattern each, from its number [C]."""
    return pad(numbers[:, None], (0, MOST_SUBPATTERNS - 1), value=-1)


@dataclass(frozen=True)
class InnerPatterns:
    """C cores: patterns that start and end with a word."""

    subpatterns: Subpatterns
    parts: Tensor  # [C, 3]: rows of `subpatterns`, in source order; -1 after the last

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, rows: Tensor) -> "InnerPatterns":
        return InnerPatterns(self.subpatterns, take(self.parts, rows))

    @cached_property
    def lengths(self) -> Tensor:
        """[C, 3]: the words of each subpattern, or 0."""
        return lookup(self.subpatterns.lengths, self.parts, 0)

    @cached_property
    def gaps(self) -> Tensor:
        """[C]: how many gaps each core has."""
        return (self.parts[:, 1:] >= 0).sum(1)

    @staticmethod
    def without_gaps(subpatterns: Subpatterns) -> "InnerPatterns":
        """Make each subpattern a core of its own."""
        return InnerPatterns(subpatterns, _alone(positions(len(subpatterns), subpatterns.lengths)))

    def patterns(self, edges: Tensor) -> Ragged:
        """Spell out each core with these `edges` [C]. A gap is NONTERMINAL."""
        # Lay out every symbol that a pattern could have: gap, words, gap, words, gap, words, gap.
        words = self.subpatterns.words[self.parts.clamp(min=0)]  # [C, 3, longest]
        symbols = pad(words, (1, 0), value=NONTERMINAL).flatten(1)
        symbols = pad(symbols, (0, 1), value=NONTERMINAL)

        # Then keep those that it does have.
        has_left_gap = (edges & LEFT_GAP) > 0
        has_right_gap = (edges & RIGHT_GAP) > 0
        follows_gap = torch.cat([has_left_gap[:, None], self.parts[:, 1:] >= 0], 1)  # [C, 3]
        mask = torch.cat([follows_gap[:, :, None], length_mask(self.lengths, words.shape[2])], 2)
        mask = torch.cat([mask.flatten(1), has_right_gap[:, None]], 1)
        return Ragged.from_mask(symbols, mask)


def longest_subpattern(config: RuleConfig) -> int:
    """The most words in a row that any rule's source side can have."""
    beside_a_gap = config.max_symbols - 1 if config.max_gaps else 0
    return max(config.max_phrase, beside_a_gap)


class _Run(NamedTuple):
    """Where a subpattern lies, counted from the first word of its core."""

    start: int
    length: int


@cache
def _layouts(max_gaps: int, max_symbols: int, span: int) -> list[list[_Run]]:
    """List each way to lay two or three subpatterns on at most `span` words.

    >>> _layouts(max_gaps=1, max_symbols=3, span=3)
    [[_Run(start=0, length=1), _Run(start=2, length=1), _Run(start=0, length=0)]]
    """
    shorter = [[_Run(0, length)] for length in range(1, max_symbols)]
    layouts = []
    for gaps in range(1, max_gaps + 1):
        longer = []
        for layout in shorter:
            words_left = max_symbols - gaps - sum(run.length for run in layout)
            earliest = layout[-1].start + layout[-1].length + 1  # a gap covers at least one word
            for length in range(1, words_left + 1):
                for start in range(earliest, span - length + 1):
                    longer.append([*layout, _Run(start, length)])
        missing = [_Run(0, 0)] * (MOST_SUBPATTERNS - gaps - 1)
        layouts += [layout + missing for layout in longer]
        shorter = longer
    return layouts


def _words_to_end(inputs: Ragged) -> Tensor:
    """For each token, the words from it to the end of its sentence."""
    return take(inputs.lengths, inputs.owner) - inputs.rank


def input_subpatterns(inputs: Ragged, config: RuleConfig) -> tuple[Subpatterns, Tensor]:
    """Give the inputs' distinct subpatterns, and a table [tokens, longest] of their numbers.

    The table has a cell for each start and length, which is -1 past the end of the sentence.
    """
    width = longest_subpattern(config)
    inside = length_mask(_words_to_end(inputs), width)
    windows = pad(inputs.values, (0, width - 1)).unfold(0, width, 1) * inside
    subpatterns, numbers = Subpatterns.starting_at(windows)
    return subpatterns, numbers.masked_fill(~inside, -1)


def input_patterns(
    inputs: Ragged, subpatterns: Subpatterns, numbers: Tensor, config: GrammarConfig, max_span: int
) -> InnerPatterns:
    """List the distinct cores that can be laid on the inputs.

    `numbers` is the table of `input_subpatterns`, with -1 for any that is not to be used.
    """
    gapless = _alone(numbers[numbers >= 0].unique())
    widest = min(max_span, int(inputs.lengths.max()))
    inner_gaps = config.max_gaps if config.shapes == "all" else min(config.max_gaps, 1)
    layouts = _layouts(inner_gaps, config.max_symbols, widest)
    if not layouts:
        return InnerPatterns(subpatterns, gapless)

    # Try each layout at each token where the sentence has room for it.
    start, length = numbers.new_tensor(layouts).unbind(2)  # [layouts, 3]
    layout_width = (start + length).amax(1)
    token, layout = (layout_width <= _words_to_end(inputs)[:, None]).nonzero().T
    start = take(start, layout) + token[:, None]
    length = take(length, layout)
    parts = cells(numbers, start, (length - 1).clamp(min=0)).masked_fill(length == 0, -1)

    has_all_parts = ((parts >= 0) == (length > 0)).all(1)
    parts = take(parts, where_true(has_all_parts))
    distinct = group(hash_columns(*parts.T))[0]
    return InnerPatterns(subpatterns, torch.cat([gapless, take(parts, distinct)]))
