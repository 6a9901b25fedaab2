"""A component that learns a bigram language model, and scores with it inside the search.

ebmt train plugins=examples/bigram_lm.py model.plus=[bigram_lm] data.train=...
"""

from typing import ClassVar

import torch
from torch.nn.functional import pad

import ebmt_torch

EMPTY = 0
UNKNOWN = 1
START = 2
END = 3
PRIOR = 10.0  # each word counts as followed by this many more, drawn from the unigrams


@ebmt_torch.register("bigram_lm")
class BigramLm(ebmt_torch.Component, ebmt_torch.roles.ScoresInSearch):
    weights: ClassVar = {"bigram_lm": 0.2}  # where tuning starts

    def __init__(self, config, text):
        super().__init__(config, text)
        # Buffers are saved, whatever size `fit` gives them.
        self.register_buffer("word_counts", torch.zeros(0))  # [V]
        self.register_buffer("unigrams", torch.zeros(0))  # [V] probabilities
        self.register_buffer("pair_keys", torch.zeros(0, dtype=torch.int64))  # [N] sorted
        self.register_buffer("pair_counts", torch.zeros(0))  # [N]

    def fit(self, training):
        words = training.target_ids.wrap(START, END).values.to(training.device, torch.int64)
        self.word_counts = words.bincount().float()
        self.unigrams = (self.word_counts + 1) / (self.word_counts + 1).sum()
        keys = words[:-1] * len(self.unigrams) + words[1:]
        # The rows lie end to end, so a pair that starts with </s> spans two sentences.
        self.pair_keys, counts = keys[words[:-1] != END].unique(return_counts=True)
        self.pair_counts = counts.float()

    def state_scorers(self):
        return {"bigram_lm": self}

    def score(self, phrases):
        words = pad(phrases.padded().long(), (0, 1))  # [P, L + 1]: an empty row needs a column
        words = words.where(words < len(self.unigrams), UNKNOWN)  # `add` makes ids beyond V
        # Each word starts at its unigram score, and is corrected once its neighbour is known.
        alone = self.unigrams[words].log() * ((words != EMPTY) & (words != START))
        scores = alone.sum(1) + self.correction(words[:, :-1], words[:, 1:]).sum(1)  # [P]
        last = words.gather(1, (phrases.lengths.long()[:, None] - 1).clamp(min=0))
        return scores, torch.cat([words[:, :1], last], 1)  # state [P, 2]: first and last word

    def join(self, first, second):
        # An empty phrase has no ends, so the other phrase gives both.
        left = first[:, 0].where(first[:, 0] != EMPTY, second[:, 0])  # [C]
        right = second[:, 1].where(second[:, 1] != EMPTY, first[:, 1])
        return self.correction(first[:, 1], second[:, 0]), torch.stack([left, right], 1)

    def correction(self, before, word):
        """log P(word | before) - log P(word), or 0 where either is missing."""
        keys = before * len(self.unigrams) + word
        at = torch.searchsorted(self.pair_keys, keys).clamp(max=len(self.pair_keys) - 1)
        counts = self.pair_counts[at] * (self.pair_keys[at] == keys)  # 0 for an unseen pair
        ratio = (counts / self.unigrams[word] + PRIOR) / (self.word_counts[before] + PRIOR)
        return ratio.log() * ((before != EMPTY) & (word != EMPTY))
