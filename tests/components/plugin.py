"""A user's component that uses every public hook."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import torch

import ebmt_torch


@ebmt_torch.register("house_style")
class HouseStyle(ebmt_torch.Component):
    @dataclass
    class Config:
        terms: Path | None = None  # lines of a word, a tab and its translation
        rarest: int = 1

    def __init__(self, config, text):
        super().__init__(config, text)
        self.weights = {"terms": 50.0, "wide_options": 0.0, "familiar_words": 0.1}
        self.candidate_weights = {"characters": 0.0}
        self.terms = {}
        self.familiarity = torch.nn.Embedding(0, 1)

    def get_extra_state(self):
        return self.terms

    def set_extra_state(self, terms):
        self.terms = terms

    def fit(self, training):
        lines = self.config.terms.read_text("utf-8").splitlines() if self.config.terms else []
        self.terms = dict(line.split("\t") for line in lines)
        counts = training.target_ids.values.bincount().clamp(min=self.config.rarest)
        self.familiarity = torch.nn.Embedding.from_pretrained(counts.log()[:, None], freeze=False)

    def vocabulary(self):
        return self.terms.values()

    def options(self, batch, options):
        rows = [
            (number, at, at + 1, self.terms[token])
            for number, tokens in enumerate(batch.tokens)
            for at, token in enumerate(tokens)
            if token in self.terms
        ]
        options = options.with_features(wide_options=options.end - options.start > 1)
        return options + batch.phrases(rows, terms=1)

    def score_words(self, batch, sentence, word):
        known = word.clamp(max=len(self.familiarity.weight) - 1)
        return {"familiar_words": self.familiarity(known)[:, 0]}

    def score_candidates(self, batch, candidates):
        return {"characters": [len(text) for text in candidates.texts]}

    def explain(self, batch, chosen):
        return [Counter(x for x in tokens if x in self.terms) for tokens in batch.tokens]
