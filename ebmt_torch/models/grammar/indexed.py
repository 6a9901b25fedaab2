"""An aligned corpus, indexed so that the places of any run of words can be found without a table.

A *suffix array* lists the corpus' *tokens* (the indices of its words) in the order of the text that
starts at each. So all places of one run of words, a *subpattern*, form one range of it. The text "a
b a c" has the array [0, 2, 1, 3], and "a" has the range 0:2.

Translation rules are cut out at those places. So all else that cutting needs is worked out
beforehand for each token: the target span that each source span is aligned with, and each word's
*lexical weight*, which is its log probability given the words that it links to. A source span is a
*phrase* if it has such a target span, and no link of that leads outside the source span.

A *literal* is a number, a URL or the like, which a rule can only copy. A `Ragged` has rows end to
end in `values`, where `owner` gives each value's row and `rank` its place there.

`@fused` lets a function be compiled into one loop, and gives the shape of each of its tensors.
There, a letter is a size that varies from call to call, and `_` one that does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import Lexicon
from ebmt_torch.models.grammar.extraction import (
    SOURCE,
    TARGET,
    GrammarConfig,
    span_targets,
)
from ebmt_torch.models.grammar.patterns import Subpatterns, longest_subpattern
from ebmt_torch.ops.fusing import fused
from ebmt_torch.ops.ragged import Ragged, cells, take
from ebmt_torch.ops.spool import large_zeros
from ebmt_torch.ops.suffixes import CODES_PER_NAT, SuffixArray, ngram_frequencies
from ebmt_torch.ops.tables import RaggedTable, Resizable, empty_ids, narrowest
from ebmt_torch.progress import track

RULED_OUT = -torch.inf  # the lexical weight of a token that no rule may have
_HIGHEST_CODE = 255  # frequencies are kept as logarithms, in one byte
_COUNTED_LENGTH = 4  # a longer run of target words is taken to be as frequent as its rarest part


class SuffixRanges(NamedTuple):
    """Where each of P subpatterns stands in the suffix array."""

    first: Tensor  # [P]: the start of its range
    frequency: Tensor  # [P]: the length of its range, which is how often it occurs

    def select(self, rows: Tensor) -> "SuffixRanges":
        return SuffixRanges(take(self.first, rows), take(self.frequency, rows))

    def between(self, start: int, end: int) -> "SuffixRanges":
        return SuffixRanges(self.first[start:end], self.frequency[start:end])


def _store_narrow(table: RaggedTable, side: Ragged, padding: int, device: torch.device) -> None:
    """Keep the words in the smallest type that holds them, with `padding` zeros after the last."""
    size = len(side.values)
    table.values = large_zeros([size + padding], narrowest(int(side.values.max())), device)
    table.offsets = side.offsets
    table.values[:size] = side.values


class IndexedCorpus(Resizable):
    """A suffix array over an aligned corpus, with the phrase pair of every source span.

    Matches run on from one sentence into the next; `spans` then rules them out.
    """

    def __init__(self, config: GrammarConfig) -> None:
        super().__init__()
        self.config = config
        self.depth = longest_subpattern(config)  # the words by which suffixes are sorted
        self.width = max(config.max_phrase, config.max_span if config.max_gaps else 0)  # of a span
        # Both sides have padding after their last row, so that a window can start at any token.
        self.source = RaggedTable()
        self.target = RaggedTable()
        self.suffixes = SuffixArray()
        # [tokens, width]: cell [t, n - 1] is for the n source words from token t. It holds their
        # target span as start * base + end, or 0 if they are no phrase. It is negated if the span
        # is not tight, which means that its first or last word has no link.
        self.spans: Tensor = empty_ids()
        self.base: Tensor = nn.Buffer(torch.ones((), dtype=torch.long))
        # By target token: the last source position that it links to, or -1.
        self.origins: Tensor = empty_ids()
        # Each token's lexical weight. A literal that the other side lacks has RULED_OUT.
        self.source_weights: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.half))
        self.target_weights: Tensor = nn.Buffer(torch.zeros(0, dtype=torch.half))
        # [target tokens, 4]: how often the 1 to 4 words that start there occur, as a logarithm
        # in units of 1 / CODES_PER_NAT.
        self.target_frequencies: Tensor = nn.Buffer(
            torch.zeros(0, _COUNTED_LENGTH, dtype=torch.uint8)
        )

    def __len__(self) -> int:
        return len(self.source)

    @torch.no_grad()
    def fit(self, corpus: AlignedCorpus, lexicon: Lexicon) -> None:
        """Store and index the corpus. The lexicon gives its tokens' lexical weights."""
        device = self.base.device
        base = max(int(corpus.source.lengths.max()), int(corpus.target.lengths.max())) + 1
        self.base.fill_(base)
        _store_narrow(self.source, corpus.source, max(self.depth, self.width), device)
        _store_narrow(self.target, corpus.target, _COUNTED_LENGTH, device)

        source_size = len(corpus.source.values)
        target_size = len(corpus.target.values)
        self.spans = large_zeros((source_size, self.width), narrowest(base * base), device)
        self.origins = large_zeros([target_size], narrowest(base), device)
        self.source_weights = large_zeros([source_size], torch.half, device)
        self.target_weights = large_zeros([target_size], torch.half, device)

        source_tokens = slice(0, 0)
        target_tokens = slice(0, 0)
        for start, end in track(corpus.runs(), "Indexing phrases"):
            part = corpus.run(start, end)
            source_tokens = slice(source_tokens.stop, source_tokens.stop + len(part.source.values))
            target_tokens = slice(target_tokens.stop, target_tokens.stop + len(part.target.values))
            self._index_part(part, lexicon, base, source_tokens, target_tokens)

        self.suffixes.fit(self.source.values[: source_size + self.depth], self.depth)
        self.target_frequencies = ngram_frequencies(self.target.values, _COUNTED_LENGTH)

    def _index_part(
        self,
        part: AlignedCorpus,
        lexicon: Lexicon,
        base: int,
        source_tokens: slice,
        target_tokens: slice,
    ) -> None:
        """Fill in the tables for a run of sentence pairs, which has these tokens."""
        targets = span_targets(part, self.width)
        sign = 2 * targets.is_tight.int() - 1
        self.spans[source_tokens] = (targets.start * base + targets.end) * sign
        del targets, sign  # they are large
        self.origins[target_tokens] = part.origins

        source_weights, target_weights = lexicon.token_weights(part)
        is_stranded = part.stranded(SOURCE).values
        self.source_weights[source_tokens] = source_weights.masked_fill(is_stranded, RULED_OUT)
        is_stranded = part.stranded(TARGET).values
        self.target_weights[target_tokens] = target_weights.masked_fill(is_stranded, RULED_OUT)

    def find(self, subpatterns: Subpatterns) -> SuffixRanges:
        """Look up each subpattern in the suffix array."""
        words = self.source.values
        first, frequency = self.suffixes.find(words, subpatterns.words, subpatterns.lengths)
        return SuffixRanges(first, frequency)

    def target_frequency(self, tokens: Ragged, is_word: Tensor) -> Tensor:
        """[N]: the log count of the rarest run of words among each rule's target symbols.

        `tokens` has a row of symbols for each rule, and `is_word` is false at their gaps.
        """
        codes = _run_codes(self.target_frequencies, tokens.values, tokens.owner, is_word)
        lowest_code = codes.new_full((len(tokens),), _HIGHEST_CODE)
        lowest_code.scatter_reduce_(0, tokens.owner, codes, "amin")
        return lowest_code.float() / CODES_PER_NAT


def span_codes(spans: Tensor, start: Tensor, width: Tensor) -> Tensor:
    """Read an index's `spans` at any starts and widths that broadcast. Outside, it gives 0."""
    tokens, widest = spans.shape
    is_inside = (width >= 1) & (width <= widest) & (start >= 0) & (start < tokens)
    return cells(spans, start * is_inside, (width - 1) * is_inside) * is_inside


@fused(simd=False, frequencies="T _", tokens="S", owner="S", is_word="S")
def _run_codes(frequencies: Tensor, tokens: Tensor, owner: Tensor, is_word: Tensor) -> Tensor:
    """[S]: the frequency of the run of words that starts at each symbol and stays in its rule."""
    # Gaps and the ends of rules cut the symbols into runs. Gaps are given an owner of their own.
    word_owner = torch.where(is_word, owner, -1)
    later_owners = pad(word_owner, (0, _COUNTED_LENGTH), value=-1)
    words_after = torch.zeros_like(tokens)  # in the same run
    goes_on = is_word
    for step in range(1, _COUNTED_LENGTH):
        goes_on = goes_on & (later_owners[step : step - _COUNTED_LENGTH] == owner)
        words_after = words_after + goes_on
    return cells(frequencies, tokens, words_after).masked_fill(~is_word, _HIGHEST_CODE)
