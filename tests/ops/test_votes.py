from collections import Counter

import pytest
import torch

from ebmt_torch.ops.votes import ngram_votes
from tests.toy import ragged, random_rows


def test_votes_are_weighted_clipped_matches(device):
    texts, voters = (random_rows(12, 7, range(3), seed=seed) for seed in (1, 2))
    sentence, weights = torch.arange(12, device=device) // 4, torch.rand(12, device=device)
    votes = ngram_votes(ragged(texts, device), sentence, ragged(voters, device), sentence, weights)

    def counts(row, n):
        return Counter(tuple(row[at : at + n]) for at in range(len(row) - n + 1))

    for row, text in enumerate(texts):
        own = range(row // 4 * 4, row // 4 * 4 + 4)
        expected = [
            sum(float(weights[v]) * (counts(text, n) & counts(voters[v], n)).total() for v in own)
            for n in (1, 2, 3, 4)
        ]
        assert votes[row].tolist() == pytest.approx(expected, abs=1e-5)
