from itertools import pairwise, product

import pytest
import torch

from ebmt_torch.ops.chain import viterbi


@pytest.mark.parametrize("few_states", [0, 10])
def test_viterbi_equals_enumeration(few_states, device, monkeypatch):
    monkeypatch.setattr("ebmt_torch.ops.chain._FEW_STATES", few_states)
    emissions, moves = torch.randn(5, 4, 3, device=device), torch.randn(5, 3, 3, device=device)
    scores, paths = viterbi(emissions, moves, torch.arange(5, device=device))
    for row in range(5):

        def score(path, row=row):
            emitted = sum(emissions[row, step, state] for step, state in enumerate(path))
            return float(emitted + sum(moves[row, a, b] for a, b in pairwise(path)))

        best = max(product(range(3), repeat=row), key=score)
        assert paths[row].tolist() == [*best, *[-1] * (4 - row)]
        assert float(scores[row]) == pytest.approx(score(best), abs=1e-5)


@pytest.mark.parametrize("shape", [(3, 3), (9, 3, 3)])
def test_viterbi_in_parts_breaks_ties_alike(shape, monkeypatch):
    given = (
        torch.randint(2, (9, 5, 3)).float(),
        torch.randint(2, shape).float(),
        torch.arange(9) % 6,
    )
    whole = viterbi(*given)
    monkeypatch.setattr("ebmt_torch.ops.chain._MOST_SUMS", 100)
    torch.testing.assert_close(viterbi(*given), whole)
