"""A component that finds examples by a sentence encoder, and lets them vote as fuzzy matches do."""

from dataclasses import dataclass

import torch
from torch import nn
from torch.nn.functional import normalize
from transformers import AutoModel, AutoTokenizer

import ebmt_torch
from ebmt_torch.ops.hashing import pack
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.ops.segments import group
from ebmt_torch.ops.votes import ngram_votes, tally
from ebmt_torch.retrieval.index import Neighbours
from ebmt_torch.text.vocabulary import BOS, EOS

EXAMPLES, SUBWORDS_PER_BATCH = 10, 2048


@ebmt_torch.register("meanings")
class Meanings(ebmt_torch.Component):
    @dataclass
    class Config:
        encoder: str = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"

    def __init__(self, config, text):
        super().__init__(config, text)
        self.weights, self.candidate_weights = {"meant_words": 0.5}, {"meant_ngrams": 0.1}
        self.vectors = nn.Buffer(torch.zeros(0))  # [examples, H]
        # In a tuple, so that the frozen encoder is not saved with each stage.
        self.opened = tuple(x.from_pretrained(config.encoder) for x in (AutoTokenizer, AutoModel))

    @torch.no_grad()
    def embed(self, texts):
        (tokenizer, network), device = self.opened, self.vectors.device
        rows = tokenizer(list(texts), truncation=True)["input_ids"]
        vectors = self.vectors.new_zeros(len(rows), network.config.hidden_size)
        for part in buckets(torch.tensor(list(map(len, rows))), SUBWORDS_PER_BATCH, 1):
            inputs = tokenizer.pad({"input_ids": [rows[x] for x in part]}, return_tensors="pt")
            states = network.to(device)(**inputs.to(device))[0]
            vectors[part] = (states * inputs["attention_mask"][:, :, None]).sum(1)
        return normalize(vectors)

    def fit(self, training):
        numbers = {text: at for at, text in enumerate(dict.fromkeys(training.sources))}
        self.vectors = self.embed(numbers)[[numbers[text] for text in training.sources]]

    def voters(self, batch):
        """Their targets, sentences and votes, which fade as a fuzzy match nears the input."""

        def find():
            cosines, example = (self.embed(batch.texts) @ self.vectors.T).topk(EXAMPLES)
            sentence = torch.arange(len(batch), device=batch.device).repeat_interleave(EXAMPLES)
            pairs = Neighbours(sentence, example.flatten(), cosines.flatten())
            fuzzy = batch.components["neighbours"].find(batch)
            match = cosines.new_zeros(len(batch))
            match.scatter_reduce_(0, fuzzy.sentence, fuzzy.similarity, "amax")
            votes = pairs.votes(len(batch)) * (1 - match[sentence])
            return batch.foundation.examples[pairs.example].target, sentence, votes

        return batch.once("meanings", find)

    def score_words(self, batch, sentence, word):
        targets, voted_on, votes = self.voters(batch)
        first = group(pack(targets.owner, targets.values))[0]
        voter, words = targets.owner[first], targets.values[first]
        keys = pack(voted_on[voter], words)
        return {"meant_words": tally(keys, votes[voter], pack(sentence, word))}

    def score_candidates(self, batch, candidates):
        targets, *votes = self.voters(batch)
        texts, voters = candidates.ids.wrap(BOS, EOS), targets.wrap(BOS, EOS)
        found = ngram_votes(texts, candidates.sentence, voters, *votes)
        return {"meant_ngrams": found[:, 1:].sum(1)}
