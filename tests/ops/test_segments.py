import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ebmt_torch.ops.segments import best_per_key, segment_logsumexp, top_columns, top_per_segment
from ebmt_torch.ops.semiring import logsumexp

SCORES = st.sampled_from([-torch.inf, -1e9, -2.5, -1e-3, 0.0, 1e-3, 2.5, 1e9])
ENTRIES = st.lists(st.tuples(st.integers(0, 3), SCORES), min_size=1)


@given(ENTRIES)
def test_rankings_agree_with_a_stable_sort(entries):
    segment, scores = map(torch.tensor, zip(*entries, strict=True))
    order = sorted(range(len(entries)), key=lambda n: -entries[n][1])
    ranked = [[n for n in order if entries[n][0] == each] for each in range(4)]
    assert top_per_segment(scores, segment, 2).tolist() == [n for r in ranked for n in r[:2]]
    assert best_per_key(scores, segment)[0].tolist() == [r[0] for r in ranked if r]


@pytest.mark.parametrize(
    "total",
    [
        lambda x: logsumexp(x, 1),
        lambda x: segment_logsumexp(x.flatten(), torch.tensor([0, 0, 1, 1]), 2),
    ],
)
def test_impossible_events_give_no_nan_gradient(total):
    scores = torch.tensor([[-torch.inf, -torch.inf], [0.0, -torch.inf]], requires_grad=True)
    assert total(scores).tolist() == [-torch.inf, 0]
    total(scores).exp().sum().backward()
    assert scores.grad.tolist() == [[0, 0], [1, 0]]
    assert torch.autograd.gradcheck(total, torch.randn(2, 2).double().requires_grad_())


def test_the_top_columns_of_long_rows_are_those_of_topk():
    scores = torch.randn(7, 1001)
    scores[0, -1] = 9  # after the last whole stretch
    scores[1, 40:44] += 9  # all in one stretch
    assert torch.equal(top_columns(scores, 4), scores.topk(4).indices)
