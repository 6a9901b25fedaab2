"""kNN-MT (Khandelwal et al., 2021) with faiss: a decoder state for each subword of the memory."""

import logging
from dataclasses import dataclass, replace
from itertools import product

import faiss
import numpy as np
import torch

from ebmt_torch.neural.backbone.states import state_batches

INDEX, PROBES, TRAINING_KEYS = "IVF4096,PQ64", 32, 160_000
COUNTS, SHARES = (4, 8, 16, 32, 64), [x / 10 for x in range(1, 9)]
TEMPERATURES = 1 / 100, 1 / 30, 1 / 10, 1 / 3, 1  # times the median distance to a neighbour


@dataclass(frozen=True)
class Mix:
    count: int
    temperature: float
    share: float

    def votes(self, distances):
        return self.share * (-distances[:, : self.count] / self.temperature).softmax(1)


class Knn:
    def __init__(self, plain):
        self.plain, self.network, self.mix = plain, plain.network, None
        self.network.model.to(plain.dtype)

    @torch.no_grad()
    def store(self, corpus):
        inputs, outputs = self.plain.rows(corpus)
        parts = [(x, y.half().cpu()) for x, y in state_batches(self.network, inputs, outputs)]
        keys = torch.cat([states for _, states in parts])
        subwords = [x for rows, _ in parts for row in rows for x in outputs[row]]
        values = torch.tensor(subwords, device=self.network.device)
        self.index, self.values = faiss.index_factory(keys.shape[1], INDEX), values
        self.index.do_polysemous_training, self.index.nprobe = False, PROBES
        sample = np.random.default_rng(0).permutation(len(keys))[:TRAINING_KEYS]
        self.index.train(keys[sample].float().numpy())
        for part in keys.split(TRAINING_KEYS):
            self.index.add(part.float().numpy())

    def _neighbours(self, keys, count):
        found = self.index.search(keys.float().contiguous().cpu().numpy(), count)
        distances, numbers = (torch.from_numpy(x).to(keys.device) for x in found)
        return distances, self.values[numbers]

    @torch.no_grad()
    def _likeliest(self, dev):
        parts = []
        for source, target in zip(*self.plain.rows(dev), strict=True):
            right = self.values.new_tensor(target)[:, None]
            own = self.network.logits([source], [target]).float().softmax(1).gather(1, right)
            distances, subwords = self._neighbours(self.network.states, max(COUNTS))
            parts.append((own[:, 0], distances, subwords == right))
        own, distances, is_right = map(torch.cat, zip(*parts, strict=True))

        def likelihood(mix):
            theirs = (mix.votes(distances) * is_right[:, : mix.count]).sum(1)
            return ((1 - mix.share) * own + theirs + 1e-12).log().sum()

        temperatures = [x * distances[:, 0].median().item() for x in TEMPERATURES]
        return max((Mix(*x) for x in product(COUNTS, temperatures, SHARES)), key=likelihood)

    def tune(self, dev, sources, bleu):
        """All three by likelihood, and then the share by the BLEU of `sources`, while it rises."""

        def score(mix):
            self.mix, scores[mix] = mix, scores.get(mix)
            scores[mix] = scores[mix] or bleu(self.translate(sources))
            logging.info("kNN-MT: dev BLEU %.2f with %s", scores[mix], mix)
            return scores[mix]

        best, scores = self._likeliest(dev), {}
        for step in (0.15, -0.15):
            while 0 < (other := replace(best, share=round(best.share + step, 2))).share < 1:
                if score(other) <= score(best):
                    break
                best = other
        self.mix = best

    def _mixed(self, _, scores):
        distances, subwords = self._neighbours(self.network.states[:, -1], self.mix.count)
        own = (1 - self.mix.share) * scores.softmax(1)
        return own.scatter_add(1, subwords, self.mix.votes(distances)).log()

    def translate(self, lines):
        return self.plain.translate(lines, [self._mixed])
