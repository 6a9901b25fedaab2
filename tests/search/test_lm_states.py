import random

import pytest
import torch

from ebmt_torch import NgramModel
from ebmt_torch.models.lm.states import LmScorer
from ebmt_torch.text.vocabulary import BOS, EOS
from tests.toy import ragged, random_rows


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_joining_pieces_in_any_order_gives_the_sentence_score(order, device):
    model, known = NgramModel().to(device), random_rows(80, 9, range(20, 24))
    model.fit(ragged(known, device), order, 25)
    rows = known + random_rows(200, 9, range(20, 25), seed=1)
    scorer, texts = LmScorer(model), [[BOS, *row, EOS] for row in rows]
    cuts = [[0, *sorted(random.choices(range(len(t) + 1), k=5)), len(t)] for t in texts]
    parts = [
        scorer.score(ragged([t[c[n] : c[n + 1]] for t, c in zip(texts, cuts, strict=True)], device))
        for n in range(6)
    ]
    for at in (2, 3, 2, 0, 0):
        (first, left), (second, right) = parts[at : at + 2]
        change, state = scorer.join(left, right)
        parts[at : at + 2] = [(first + second + change, state)]
    torch.testing.assert_close(parts[0][0], model(ragged(rows, device)))
