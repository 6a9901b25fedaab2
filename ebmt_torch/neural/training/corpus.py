"""What a network learns from: the corpus, and in each epoch some pairs that no person wrote.

`corpus_stream` gives the real pairs as a `PairStream`, which cuts one *shard* of a large corpus
into subwords at a time. The other pairs come from a `PairSource`, a function from the number of an
epoch (or of a pass over one shard) to more pairs. There are two:

- *Synthetic* pairs are from a user's file, such as back-translations.
- *Swaps* are real pairs in which a word and its translation are replaced on both sides, so that
  "some tea / etwas Tee" gives "some rice / etwas Reis". A word stays if it is part of a strong
  *collocation*, a pair of words that tend to occur together.

A `TrainingSet` has the pairs as text in `corpus`, and as word ids with their links in `aligned`. An
`InputMaker` turns texts into `PairsOfRows`: the subword ids of the inputs, and those of the
outputs. `drafts` are our non-neural system's translations, for a network that reads them.
"""

import logging
import math
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from ebmt_torch.components.drafts import DraftList
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.neural.backbone.network import PairsOfRows
from ebmt_torch.neural.evidence.inputs import InputMaker
from ebmt_torch.neural.text.masking import MaskedSource
from ebmt_torch.neural.training.stream import PairSource, PairStream
from ebmt_torch.neural.training.swaps import LinkedPair, WordSwaps
from ebmt_torch.ops.hashing import unpacked_lists
from ebmt_torch.ops.ragged import sample_rows
from ebmt_torch.text.pairs import Pairs

logger = logging.getLogger(__name__)

_WORDS_PER_SHARD = 2_000_000  # pairs with so many source words are held in subwords at once
_SWAPPED_WORDS = 300_000  # swaps are made from pairs with so many source words
_STRONG_COLLOCATION = 0.5  # a swap breaks up no pair of words with more strength, from 0 to 1
_SYNTHETIC_PER_PAIR = 3  # the most synthetic pairs that an epoch has for each real one
_MOST_KEPT = 200_000  # a file of more synthetic pairs is cut into subwords again in each epoch


def corpus_stream(
    training: TrainingSet, maker: InputMaker, drafts: Mapping[str, DraftList], most_words: int
) -> PairStream:
    """The whole corpus, or evenly spaced pairs with `most_words` source words."""
    corpus = training.corpus
    words = len(training.aligned.source.values)
    if 0 < most_words < words:
        rows = sample_rows(training.aligned.source, most_words)
        corpus = corpus.select(rows.cpu().numpy())
        words = most_words
    logger.info("The network learns from %d of the %d pairs", len(corpus), len(training.corpus))

    def cut(rows: slice) -> PairsOfRows:
        shard = corpus.select(np.arange(len(corpus))[rows])
        return maker.of_pairs(shard.sources, shard.targets, drafts)

    return PairStream(len(corpus), math.ceil(words / _WORDS_PER_SHARD), cut)


def synthetic_source(synthetic: Pairs, maker: InputMaker, real_pairs: int) -> PairSource:
    """Gives each epoch the next part of `data.synthetic`. An epoch has so many `real_pairs`."""
    parts = math.ceil(len(synthetic) / (_SYNTHETIC_PER_PAIR * real_pairs))
    logger.info("It also learns from %d synthetic pairs", len(synthetic))

    def cut(part: int) -> PairsOfRows:
        pairs = synthetic.select(np.arange(part, len(synthetic), parts))
        return maker.of_pairs(pairs.sources, pairs.targets, {})

    part_in_subwords: Callable[[int], PairsOfRows] = cut
    if len(synthetic) <= _MOST_KEPT:
        part_in_subwords = cache(cut)
    return lambda epoch: part_in_subwords(epoch % parts)


def _linked_pairs(
    training: TrainingSet, maker: InputMaker, collocations: CollocationModel | None
) -> list[LinkedPair]:
    """Gives the word-aligned pairs that swaps are made from.

    A source is left out if masking would change it, as by hiding a URL behind a name such as X1.
    The new pairs can then go to the network as they stand.
    """
    rows = sample_rows(training.aligned.source, _SWAPPED_WORDS)
    aligned = training.aligned[rows]
    corpus = training.corpus.select(rows.cpu().numpy())
    is_bound = aligned.source.values < 0  # [words], all false
    if collocations is not None and collocations.is_trained:
        _, strengths = collocations.strongest(aligned.source, 1)  # [words, 1]
        is_bound = strengths[:, 0] > _STRONG_COLLOCATION
    bound_rows = aligned.source.with_values(is_bound).tolist()

    foundation = training.foundation
    pairs = []
    for row, links in enumerate(unpacked_lists(aligned.links)):
        source = foundation.source_language.tokenize(corpus.sources[row])
        target = foundation.target_language.tokenize(corpus.targets[row])
        if MaskedSource(source, maker.alphabet).text == source.text:
            pairs.append(LinkedPair(source, target, links, list(map(bool, bound_rows[row]))))
    return pairs


def swap_source(
    training: TrainingSet, maker: InputMaker, collocations: CollocationModel | None, count: int
) -> PairSource:
    """Gives each epoch `count` new pairs, in which words are swapped."""
    swaps = WordSwaps(_linked_pairs(training, maker, collocations))
    network = maker.alphabet.network

    def new_pairs(epoch: int) -> PairsOfRows:
        pairs = swaps.sample(count, seed=hash((training.seed, epoch)))
        pairs = [pair for pair in pairs if network.can_learn(*pair)]
        if not pairs:
            return [], []
        sources = [source for source, _ in pairs]
        targets = [target for _, target in pairs]
        return network.inputs(sources), network.outputs(targets)

    return new_pairs
