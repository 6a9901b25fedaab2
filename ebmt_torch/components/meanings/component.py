"""Examples that mean the same in other words, and their votes for words and n-grams."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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
from ebmt_torch.ops.growth import growth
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

    encoder: str = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    encoder_revision: str | None = None


def _sources(foundation: Foundation, examples: Tensor) -> list[str]:
    return foundation.memory.sources.texts(foundation.memory.rows_of(examples))


@register("meanings")
class Meanings(Component):
    """Rewards the words of examples that a sentence encoder finds near the input."""

    Config = MeaningsConfig
    thread_safe = inference_safe = runs_own_stages = True
    neighbours = Needs(NeighbourSearch)
    weights: Mapping[str, float] = {"meant_words": 0.5}
    candidate_weights: Mapping[str, float] = {"meant_ngrams": 0.1}

    def __init__(self, config: MeaningsConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self._settings = EncoderConfig(**vars(config), encoder_layer=LAST_LAYER)
        self.encoder = TextEncoder(self._settings)
        self.index = VectorIndex()

    def prepare(self) -> None:
        """The encoder is pinned by now, and the checkpoint must record it."""
        self.config.encoder = self._settings.encoder
        self.config.encoder_revision = self._settings.encoder_revision

    def fit(self, training: TrainingSet) -> None:
        self.refit(self, training)

    def refit(self, tuned: Any, training: TrainingSet) -> None:
        """Sources that `tuned` has encoded are not encoded again."""
        foundation = training.foundation
        known = tuned.index

        def encode() -> None:
            encoded = SortedIndex()
            encoded.store(known.keys)

            def of_step(examples: Tensor) -> tuple[Tensor, Tensor]:
                texts = _sources(foundation, examples)
                keys = examples.new_tensor(list(map(text_key, texts)))
                rows = encoded.find(keys)
                old = where_true(rows >= 0)
                new = where_true(rows < 0)
                vectors = self.encoder.of_texts([texts[x] for x in new.tolist()]).to(known.first)
                vectors = torch.cat([vectors, known.first[take(rows, old)]])
                return keys, take(vectors, torch.cat([new, old]).argsort())

            size = _EXAMPLES_PER_STEP * growth(training.device)
            steps = positions(len(training.corpus), known.keys).split(size)
            parts = spread_map(of_step, steps, training.device, "Encoding", thread_safe=False)
            self.index.store(*map(torch.cat, zip(*parts, strict=True)))

        training.stages.run(self.name, self.index, encode, self.encoder, foundation.memory)

    def update(self, foundation: Foundation) -> None:
        if missing := len(foundation.examples.source) - len(self.index):
            examples = len(self.index) + positions(missing, self.index.keys)
            for step in examples.split(_EXAMPLES_PER_STEP * growth(examples.device)):
                self.index.append(self.encoder.of_texts(_sources(foundation, step)))

    def _voters(self, batch: Batch) -> tuple[Ragged, Tensor, Tensor]:
        """Their targets, sentences and votes, which fade as a fuzzy match nears the input."""

        def find() -> tuple[Ragged, Tensor, Tensor]:
            examples = batch.foundation.examples
            queries = self.encoder.of_texts(batch.texts)
            pairs = self.index.nearest(queries, _VOTERS, examples.retired)
            fuzzy = self.neighbours.find(batch)
            match = segment_max(fuzzy.similarity, fuzzy.sentence, len(batch)).clamp(min=0)
            votes = pairs.votes(len(batch)) * (1 - take(match, pairs.sentence))
            return examples.target[pairs.example], pairs.sentence, votes

        return batch.once(self.name, find)

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        targets, voted_on, votes = self._voters(batch)
        first = group(pack(targets.owner, targets.values))[0]  # an example votes once for a word
        voter = take(targets.owner, first)
        keys = pack(take(voted_on, voter), take(targets.values, first))
        return {"meant_words": tally(keys, take(votes, voter), pack(sentence, word))}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        targets, voted_on, votes = self._voters(batch)
        texts = candidates.ids.wrap(BOS, EOS)
        voters = targets.wrap(BOS, EOS)
        found = ngram_votes(texts, candidates.sentence, voters, voted_on, votes)
        return {"meant_ngrams": found[:, 1:].sum(1)}
