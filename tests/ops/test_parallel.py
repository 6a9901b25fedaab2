import threading

import pytest
import torch

from ebmt_torch.ops.parallel import local_map

CPU = torch.device("cpu")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_workers_keep_the_order_and_the_callers_settings(two_threads):
    def work(item):
        return item, torch.is_grad_enabled(), torch.get_num_threads(), threading.current_thread()

    with torch.no_grad():
        *columns, threads = zip(*local_map(work, range(9), CPU), strict=True)
    assert columns == [tuple(range(9)), (False,) * 9, (1,) * 9]
    assert threading.current_thread() not in threads
    assert torch.get_num_threads() == 2
    assert {row[3] for row in local_map(work, range(3), CPU)} == {threading.current_thread()}


@torch.no_grad()
def test_an_error_in_a_worker_reaches_the_caller(two_threads):
    with pytest.raises(ZeroDivisionError):
        list(local_map(lambda item: 1 / item, [2, 1, 0, 3], CPU))
    assert torch.get_num_threads() == 2
