"""The component `meanings`: votes from examples that say the same in other words.

An *example* is a stored pair of a source and its translation. A pretrained sentence encoder turns
the source of each into a vector. The examples whose vectors are nearest to an input's are its
*voters*. A word or an n-gram of a translation is rewarded by the votes of those whose targets have
it too. So the example "I am starving / J'ai très faim" may vote for "faim" in a translation of "I'm
hungry".

Words are rewarded during the search, and n-grams in the *candidates*: the best whole translations.
"""

# The `Foundation` holds the examples, as text in `memory` and as word ids in `examples`. A `Ragged`
# is a flat tensor of `values` that is cut into rows; `owner` is each value's row. `take(a, i)` is
# `a[i]`, and `pack` makes one key of two ids. `tally(keys, weights, queries)` sums the weights of
# the keys that equal each query.

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.neighbours.component import NeighbourSearch
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.models.pretrained.encoder import EncoderConfig, TextEncoder
from ebmt_torch.models.pretrained.hub import LAST_LAYER
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.parallel import spread_map
from ebmt_torch.ops.ragged import Ragged, positions, take, where_true
from ebmt_torch.ops.segments import group, segment_max
from ebmt_torch.ops.tables import SortedIndex
from ebmt_torch.ops.votes import ngram_votes, tally
from ebmt_torch.retrieval.vectors import VectorIndex
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.vocabulary import BOS, EOS

_VOTERS = 10  # the nearest examples that vote
_EXAMPLES_PER_STEP = 512  # that are encoded at once


@dataclass
class MeaningsConfig:
    """The keys under `model.meanings`."""

    # A sentence encoder on the hub, or a folder.
    encoder: str = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    encoder_revision: str | None = None  # a branch, tag or commit; by default the latest


class _Voters(NamedTuple):
    """The V examples that are nearest in meaning to the inputs of a batch."""

    targets: Ragged  # [V] rows of words
    sentence: Tensor  # [V]: the input that each votes on
    votes: Tensor  # [V]


def _sources(foundation: Foundation, examples: Tensor) -> list[str]:
    """Give the source texts of the examples with these numbers."""
    return foundation.memory.sources.texts(foundation.memory.rows_of(examples))


@register("meanings")
class Meanings(Component):
    """Rewards the words of examples that a sentence encoder finds near the input."""

    Config = MeaningsConfig
    thread_safe = inference_safe = runs_own_stages = True
    neighbours = Needs(NeighbourSearch)
    # `meant_words` is the votes for the words of a translation.
    weights: Mapping[str, float] = {"meant_words": 0.5}
    # `meant_ngrams` is the votes for its 2- to 4-grams.
    candidate_weights: Mapping[str, float] = {"meant_ngrams": 0.1}

    def __init__(self, config: MeaningsConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self._settings = EncoderConfig(
            encoder=config.encoder,
            encoder_revision=config.encoder_revision,
            encoder_layer=LAST_LAYER,
        )
        self.encoder = TextEncoder(self._settings)
        self.index = VectorIndex()

    def prepare(self) -> None:
        """Record for the checkpoint which revision of the encoder has been opened."""
        self.config.encoder = self._settings.encoder
        self.config.encoder_revision = self._settings.encoder_revision

    def fit(self, training: TrainingSet) -> None:
        self.refit(self, training)

    def refit(self, tuned: Any, training: TrainingSet) -> None:
        """Encode the corpus' sources, but reuse the vectors of `tuned`, an older copy of this."""
        foundation = training.foundation
        old_index = tuned.index

        def encode() -> None:
            old_keys = SortedIndex()
            old_keys.store(old_index.keys)
            old_vectors = old_index.first

            def encode_step(examples: Tensor) -> tuple[Tensor, Tensor]:
                texts = _sources(foundation, examples)
                keys = examples.new_tensor([text_key(text) for text in texts])
                old_row = old_keys.find(keys)
                old = where_true(old_row >= 0)
                new = where_true(old_row < 0)
                new_texts = [texts[number] for number in new.tolist()]
                vectors = self.encoder.of_texts(new_texts).to(old_vectors)
                vectors = torch.cat([vectors, old_vectors[take(old_row, old)]])
                order = torch.cat([new, old]).argsort()  # back to that of `examples`
                return keys, take(vectors, order)

            size = _EXAMPLES_PER_STEP * gpu_batch_factor(training.device)
            steps = positions(len(training.corpus), old_index.keys).split(size)
            parts = spread_map(encode_step, steps, training.device, "Encoding", thread_safe=False)
            all_keys = torch.cat([keys for keys, _ in parts])
            all_vectors = torch.cat([vectors for _, vectors in parts])
            self.index.store(all_keys, all_vectors)

        training.stages.run(self.name, self.index, encode, self.encoder, foundation.memory)

    def update(self, foundation: Foundation) -> None:
        """Encode the examples that were added since training."""
        missing = len(foundation.examples.source) - len(self.index)
        if not missing:
            return
        examples = len(self.index) + positions(missing, self.index.keys)
        for step in examples.split(_EXAMPLES_PER_STEP * gpu_batch_factor(examples.device)):
            self.index.append(self.encoder.of_texts(_sources(foundation, step)))

    def _voters(self, batch: Batch) -> _Voters:
        """Find the voters, once for a batch.

        Their votes are multiplied by 1 minus the best similarity that any example has to the input
        word for word. So they count most where no example has nearly the input's words.
        """

        def find() -> _Voters:
            examples = batch.foundation.examples
            queries = self.encoder.of_texts(batch.texts)
            by_meaning = self.index.nearest(queries, _VOTERS, examples.retired)
            by_words = self.neighbours.find(batch)
            best_match = segment_max(by_words.similarity, by_words.sentence, len(batch))
            best_match = best_match.clamp(min=0)  # it is -inf for an input without examples
            votes = by_meaning.votes(len(batch)) * (1 - take(best_match, by_meaning.sentence))
            return _Voters(examples.target[by_meaning.example], by_meaning.sentence, votes)

        return batch.once(self.name, find)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        voters = self._voters(batch)
        targets = voters.targets
        # An example votes only once for a word, however often it has it.
        first_uses, _ = group(pack(targets.owner, targets.values))
        voter = take(targets.owner, first_uses)
        voted_for = pack(take(voters.sentence, voter), take(targets.values, first_uses))
        return {"meant_words": tally(voted_for, take(voters.votes, voter), pack(sentence, word))}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        voters = self._voters(batch)
        texts = candidates.ids.wrap(BOS, EOS)
        targets = voters.targets.wrap(BOS, EOS)
        votes = ngram_votes(texts, candidates.sentence, targets, voters.sentence, voters.votes)
        return {"meant_ngrams": votes[:, 1:].sum(1)}  # column 0 has the single words
