import pytest
import torch

from tests.devices import Watcher


def test_the_watcher_catches_a_tensor_without_a_device():
    table = torch.arange(3)
    with torch.device("meta"), Watcher(), pytest.raises(AssertionError, match="without a device"):
        table[torch.arange(2)]
