"""How much larger batches are on a GPU than on a CPU.

A CPU is fastest on batches that fit its caches. A GPU spends its time on launching operators,
whose number does not grow with the batch, so its batches are as large as its memory allows.

Callers give a batch size that suits a CPU, and multiply it by `gpu_batch_factor(device)`.
That factor, the *growth*, is 1 on a CPU.
On a GPU with 20 GiB free, there is room for 10 times 2 GiB, which is rounded down to a growth of 8.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from ebmt_torch.ops.devices import free_bytes
from ebmt_torch.ops.parallel import from_first_process

MOST_GROWTH = 32  # beyond this, the operators' own work outweighs their launches
_UNCACHED_STEPS = 4  # a GPU takes so many of those steps at once, even before it grows them
_BYTES_PER_GROWTH = 1 << 31  # twice what a CPU's batch may take, as two can be under way at once

_settled: ContextVar[int | None] = ContextVar("growth", default=None)


def _allowed(device: torch.device) -> int:
    """The growth that the free memory allows.

    It is a power of two, so that small changes in the free memory change nothing.
    """
    free = free_bytes(device) or 0  # it is None for a CPU
    room = free // _BYTES_PER_GROWTH
    exponent = max(room.bit_length() - 1, 0)  # the logarithm to base 2, rounded down
    return min(1 << exponent, MOST_GROWTH)


def gpu_batch_factor(device: torch.device, most: int = MOST_GROWTH) -> int:
    """The factor by which a batch on this device is larger than one that suits a CPU."""
    return min(_settled.get() or _allowed(device), most)


def is_bound_by_launches(device: torch.device) -> bool:
    """Whether fewer operators matter more than less work, as on a GPU."""
    return device.type != "cpu" or gpu_batch_factor(device) > 1


def cache_step(size: int, device: torch.device) -> int:
    """The size of a step that a CPU keeps this small only so that it fits its cache."""
    if not is_bound_by_launches(device):
        return size
    return size * _UNCACHED_STEPS * gpu_batch_factor(device)


@contextmanager
def growing_by(factor: int) -> Iterator[None]:
    """Within this context, `gpu_batch_factor` gives this factor whatever memory is free."""
    token = _settled.set(factor)
    try:
        yield
    finally:
        _settled.reset(token)


@contextmanager
def sized_for_gpu(device: torch.device, fill_gpu: bool) -> Iterator[None]:
    """Fix the growth for a piece of work, so that all its processes cut the same batches."""
    factor = from_first_process(_allowed(device)) if fill_gpu else 1
    with growing_by(factor):
        yield
