from itertools import combinations

import pytest
import torch

from ebmt_torch.ops.bit_edit import BitPatterns
from ebmt_torch.ops.edit import edit_alignment, edit_distance, plain_costs
from tests.toy import ragged, random_rows


def cost_of(pairs, costs, n, m):
    return sum(costs[i][j] for i, j in pairs) + n + m - 2 * len(pairs)


def test_distance_and_alignment_equal_enumeration(device):
    costs = 2.5 * torch.rand(60, 4, 5, device=device)
    first, second = torch.randint(5, (60,), device=device), torch.randint(6, (60,), device=device)
    columns = costs, first, second, edit_distance(costs, first, second)
    partners = edit_alignment(costs, first, second).tolist()
    for table, n, m, distance, partner in zip(
        *(c.tolist() for c in columns), partners, strict=True
    ):
        best = min(
            cost_of(list(zip(rows, others, strict=True)), table, n, m)
            for size in range(min(n, m) + 1)
            for rows in combinations(range(n), size)
            for others in combinations(range(m), size)
        )
        pairs = [(i, j) for i, j in enumerate(partner) if j >= 0]
        assert distance == pytest.approx(best, abs=1e-4)
        assert cost_of(pairs, table, n, m) == pytest.approx(best, abs=1e-3)
        assert [j for _, j in pairs] == sorted({j for _, j in pairs})


def test_plain_distance_equals_rapidfuzz():
    peer = pytest.importorskip("rapidfuzz.distance").Levenshtein
    first, second = (random_rows(200, 15, range(20, 24), seed=seed) for seed in (1, 2))
    a, b = ragged(first), ragged(second)
    ours = edit_distance(plain_costs(a, b), a.lengths, b.lengths)
    assert ours.tolist() == list(map(peer.distance, first, second))


def test_gradient():
    costs = (2 * torch.rand(3, 4, 4, dtype=torch.double)).requires_grad_()
    lengths = torch.tensor([4, 2, 3]), torch.tensor([3, 4, 0])
    assert torch.autograd.gradcheck(lambda x: edit_distance(x, *lengths), costs)


def script_costs(costs, i, j):
    """The cost of every edit script, by enumeration."""
    if not i or not j:
        return [i + j]
    steps = ((1, i - 1, j), (1, i, j - 1), (costs[i - 1][j - 1], i - 1, j - 1))
    return [cost + rest for cost, *cell in steps for rest in script_costs(costs, *cell)]


def test_the_soft_distance_equals_enumeration_and_has_right_gradients():
    costs = torch.rand(4, 3, 4, dtype=torch.double, requires_grad=True)
    lengths = torch.tensor([[3, 4], [2, 1], [0, 3], [1, 0]])
    expected = [
        -0.5 * (torch.tensor(script_costs(table, *sizes)) / -0.5).double().logsumexp(0)
        for table, sizes in zip(costs.tolist(), lengths.tolist(), strict=True)
    ]
    torch.testing.assert_close(edit_distance(costs, *lengths.T, 0.5), torch.stack(expected))
    assert torch.autograd.gradcheck(lambda x: edit_distance(x, *lengths.T, 0.5), costs)


@pytest.mark.parametrize("longest", [14, 32, 33, 64, 65, 200])
def test_the_distance_by_bits_equals_that_by_the_table(longest):
    a, b = (
        ragged([[20] * longest, *random_rows(40, longest, range(20, 23), seed=x)]) for x in (1, 2)
    )
    rows = torch.arange(len(a))
    expected = edit_distance(plain_costs(a, b), a.lengths, b.lengths)
    patterns = BitPatterns(a, 23)
    assert patterns.distances(rows, b, rows).tolist() == expected.tolist()
    text, pattern = torch.cartesian_prod(rows, rows).T
    assert torch.equal(
        patterns.all_distances(b, rows).flatten(), patterns.distances(pattern, b, text)
    )
