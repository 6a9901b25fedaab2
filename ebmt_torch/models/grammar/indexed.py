"""An aligned corpus, indexed so that the places of any pattern can be found without a table."""

import torch
from torch import Tensor, nn

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import (
    SOURCE,
    TARGET,
    GrammarConfig,
    span_targets,
)
from ebmt_torch.models.grammar.patterns import Subpatterns, longest_subpattern
from ebmt_torch.ops.ragged import Ragged, take
from ebmt_torch.ops.segments import segment_max
from ebmt_torch.ops.spool import large_zeros
from ebmt_torch.ops.suffixes import CODES_PER_NAT, SuffixArray, ngram_frequencies
from ebmt_torch.ops.tables import RaggedTable, Resizable, empty_ids, lookup, narrowest
from ebmt_torch.progress import track

RULED_OUT = -torch.inf
_COUNTED_LENGTH = 4  # a longer run of target words is taken to be as frequent as its rarest part


class IndexedCorpus(Resizable):
    """A suffix array over an aligned corpus, with the phrase pair of every source span.

    Matches run on from one sentence into the next; `spans` then rules them out.
    """

    def __init__(self, config: GrammarConfig) -> None:
        super().__init__()
        self.config = config
        self.depth = longest_subpattern(config)
        self.width = max(config.max_phrase, config.max_span if config.max_gaps else 0)
        # with padding after the last row
        self.source = RaggedTable()
        self.target = RaggedTable()
        self.suffixes = SuffixArray()
        # [tokens, width], for the source span of each start and width less one: its target span as
        # start * base + end. It is negative if the span is not tight, and 0 if it is no phrase.
        self.spans: Tensor = empty_ids()
        self.base: Tensor = nn.Buffer(torch.ones((), dtype=torch.long))
        self.origins: Tensor = empty_ids()  # by target token
        # Each token's lexical weight. A literal that the other side lacks has RULED_OUT.
        self.source_weights: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.half))
        self.target_weights: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.half))
        self.target_frequencies: Tensor = nn.Buffer(
            torch.zeros(0, _COUNTED_LENGTH, dtype=torch.uint8)
        )

    def __len__(self) -> int:
        return len(self.source)

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, lexicon: Lexicon) -> None:
        sides = (corpus.source, corpus.target)
        device = self.base.device
        base = max(int(side.lengths.max()) for side in sides) + 1
        self.base.fill_(base)
        for table, side, padding in zip(
            (self.source, self.target),
            sides,
            (max(self.depth, self.width), _COUNTED_LENGTH),
            strict=True,
        ):
            size = len(side.values)
            dtype = narrowest(int(side.values.max()))
            table.values = large_zeros([size + padding], dtype, device)
            table.offsets = side.offsets
            table.values[:size] = side.values
        sizes = [len(side.values) for side in sides]
        self.spans = large_zeros((sizes[0], self.width), narrowest(base * base), device)
        self.origins = large_zeros(sizes[1:], narrowest(base), device)
        self.source_weights, self.target_weights = (
            large_zeros([n], torch.half, device) for n in sizes
        )
        done = [0, 0]
        for run in track(corpus.runs(), "Indexing phrases"):
            part = corpus.run(*run)
            low, high, tight = span_targets(part, self.width)
            source, target = (
                slice(n, n + len(x.values))
                for n, x in zip(done, (part.source, part.target), strict=True)
            )
            self.spans[source] = (low * base + high) * (2 * tight.int() - 1)
            self.origins[target] = part.origins
            of_source, of_target = lexicon.token_weights(part)
            self.source_weights[source] = of_source.masked_fill(
                part.stranded(SOURCE).values, RULED_OUT
            )
            self.target_weights[target] = of_target.masked_fill(
                part.stranded(TARGET).values, RULED_OUT
            )
            done = [source.stop, target.stop]
        self.suffixes.fit(self.source.values[: sizes[0] + self.depth], self.depth)
        self.target_frequencies = ngram_frequencies(self.target.values, _COUNTED_LENGTH)

    def find(self, pieces: Subpatterns) -> tuple[Tensor, Tensor]:
        """Where the suffixes of each piece start, and how many they are."""
        return self.suffixes.find(self.source.values, pieces.words, pieces.lengths)

    def span_codes(self, start: Tensor, width: Tensor) -> Tensor:
        """`spans`, for any starts and widths that broadcast."""
        cell = (start * self.width + width - 1).masked_fill((width < 1) | (width > self.width), -1)
        return lookup(self.spans.view(-1), cell, 0)

    def target_frequency(self, tokens: Ragged, is_word: Tensor) -> Tensor:
        """[N]: the log count of the rarest run of words among each occurrence's target symbols."""
        goes_on = is_word & is_word.roll(-1) & (tokens.rank.roll(-1) > 0)
        further = torch.zeros_like(tokens.values)
        running = goes_on
        for step in range(1, _COUNTED_LENGTH):
            further = further + running
            running = running & goes_on.roll(-step)
        codes = take(self.target_frequencies.view(-1), tokens.values * _COUNTED_LENGTH + further)
        codes = codes.masked_fill(~is_word, 255).float()
        return -segment_max(-codes, tokens.owner, len(tokens)) / CODES_PER_NAT
