import pytest
import torch

from ebmt_torch.ops.hashing import hash_rows, hash_shift, pack
from ebmt_torch.ops.tables import KeyIndex
from tests.toy import ragged, random_rows


@pytest.mark.parametrize("size", [0, 1, 2, 7, 50_000])
def test_index_finds_its_keys_and_no_others(size, device):
    numbers = torch.arange(size + 100, device=device)
    keys = pack(numbers // 200, numbers % 200)
    index = KeyIndex().to(device)
    index.store(keys[:size])
    copy = KeyIndex().to(device)
    copy.load_state_dict(index.state_dict())
    assert copy.find(keys).tolist() == [*range(size), *[-1] * 100]


def test_index_refuses_repeated_keys():
    with pytest.raises(ValueError, match="distinct"):
        KeyIndex().store(torch.tensor([3, 3, 3]))


def test_hashes_tell_rows_apart_and_compose():
    rows = random_rows(3000, 6, [-1, 0, 1, 2])
    hashes = hash_rows(ragged(rows))
    assert len(set(hashes.tolist())) == len(set(map(tuple, rows)))
    heads, tails = ragged([row[:2] for row in rows]), ragged([row[2:] for row in rows])
    assert torch.equal(hash_rows(heads) * hash_shift(tails.lengths) + hash_rows(tails), hashes)
