import torch
from hypothesis import given
from hypothesis import strategies as st

from ebmt_torch.ops.ragged import buckets
from tests.toy import ragged

ROWS = st.lists(st.lists(st.integers(0, 4), max_size=5), max_size=5)


@given(ROWS)
def test_operations_agree_with_lists(rows):
    batch = ragged(rows)
    assert batch.tolist() == rows
    assert batch[torch.arange(len(rows)).flip(0)].tolist() == rows[::-1]
    assert batch.filter(batch.values > 1).tolist() == [[x for x in r if x > 1] for r in rows]
    assert batch.wrap(7, 8).tolist() == [[7, *row, 8] for row in rows]
    assert batch.sum().tolist() == [sum(row) for row in rows]
    assert [[x for x in row if x >= 0] for row in batch.padded(-1).tolist()] == rows
    repeated = batch.substitute(ragged([[n] * n for n in range(5)]))
    assert repeated.tolist() == [[x for x in row for _ in range(x)] for row in rows]


@given(st.lists(st.integers(0, 20), max_size=30))
def test_buckets_hold_every_row_once_within_the_budget(sizes):
    groups = [group.tolist() for group in buckets(torch.tensor(sizes, dtype=torch.long), 200)]
    assert sorted(row for group in groups for row in group) == list(range(len(sizes)))
    for group in groups:
        assert len(group) == 1 or len(group) * max(sizes[row] for row in group) ** 2 <= 200
