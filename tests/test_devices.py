import pytest
import torch

import ebmt_torch
from ebmt_torch.ops.devices import choose_device
from tests.devices import FAKE_GPU, FakeGpu, Racy, Watcher


def test_the_watcher_catches_a_tensor_without_a_device():
    table = torch.arange(3)
    with torch.device("meta"), Watcher(), pytest.raises(AssertionError, match="without a device"):
        table[torch.arange(2)]


def test_the_fake_gpu_refuses_what_cuda_would():
    with FakeGpu():
        host, there = torch.ones(2), torch.ones(2, device=FAKE_GPU)
        assert (there + host.to(there)).device == there[torch.arange(2)].device == FAKE_GPU
        assert there.cpu().numpy().tolist() == [1, 1]
        for mistake in (lambda: there + host, there.numpy, lambda: host[there.long()]):
            with pytest.raises(AssertionError):
                mistake()


def test_racy_sums_differ_in_their_last_bits():
    values, sums = torch.rand(5000), set()
    for seed in range(4):
        with Racy(seed):
            sums.add(torch.zeros(1).index_add(0, values.long(), values).item())
    assert len(sums) > 1
    assert max(sums) == pytest.approx(min(sums), rel=1e-4)


def test_a_device_without_float64_is_refused():
    with pytest.raises(ebmt_torch.EbmtError, match="mps has no float64"):
        choose_device("mps")
