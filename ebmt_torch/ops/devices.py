"""Choosing a device, and telling when it is full."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from ebmt_torch.errors import EbmtError

Result = TypeVar("Result")

_attention_turn = threading.RLock()  # the choice of kernel holds for the whole process
# Such as "CUDA error: out of memory", or "DefaultCPUAllocator: can't allocate memory".
_NO_MEMORY = re.compile("out of memory|can(no|')t allocate memory", re.IGNORECASE)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether this error means that a device is full.

    Only CUDA's allocator raises `OutOfMemoryError`. The driver and the CPU say so in their message.
    """
    says_so = _NO_MEMORY.search(str(error)) is not None
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or says_so


@contextmanager
def room_on(device: torch.device | str) -> Iterator[None]:
    """Turns running out of this device's memory into a plain message."""
    try:
        yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise EbmtError(f"device={device} is out of memory; free some, or choose another") from None


def choose_device(name: str | torch.device) -> torch.device:
    """The device of this name, once it has been seen to work. `auto` prefers a GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if str(name).startswith("mps"):
        raise EbmtError(f"device={name} has no float64, which our sums need; use device=cpu")
    try:
        with room_on(name):
            torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError):
        raise EbmtError(f"device={name} is not available here; use device=cpu or auto") from None
    return torch.device(name)


def free_bytes(device: torch.device) -> int | None:
    """The free memory of a GPU, counting what torch holds in reserve. A CPU gives None."""
    if device.type != "cuda":
        return None
    spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + spare


def fastest_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware has it. Elsewhere it would be emulated, and slow."""
    if device.type == "cuda":
        is_native = torch.cuda.get_device_capability(device)[0] >= 8
    else:
        check = getattr(torch.cpu, "_is_avx512_bf16_supported", None)  # not in every torch
        is_native = check is not None and check()
    return torch.bfloat16 if is_native else torch.float32


@contextmanager
def fast_attention(device: torch.device) -> Iterator[None]:
    """Keep attention from the kernels that are slow on our batches.

    cuDNN plans anew for each shape, and ours change with every batch. On a CPU, the gradient of
    flash attention takes a third of a training step in bfloat16, and plain products take little.
    """
    flags: Any = torch.backends.cuda  # those of flash attention hold for a CPU too
    if device.type == "cuda":
        is_enabled = flags.cudnn_sdp_enabled
        enable = flags.enable_cudnn_sdp
    elif torch.is_grad_enabled() and torch.is_autocast_enabled("cpu"):
        is_enabled = flags.flash_sdp_enabled
        enable = flags.enable_flash_sdp
    else:
        yield
        return
    with _attention_turn:
        was_enabled = is_enabled()
        enable(False)
        try:
            yield
        finally:
            enable(was_enabled)


def in_halves(work: Callable[[slice], Result], start: int, end: int) -> list[Result]:
    """The results for runs of the rows start:end, halved as often as it takes to fit the memory."""
    try:
        return [work(slice(start, end))]
    except (MemoryError, RuntimeError) as error:
        if end - start == 1 or not is_out_of_memory(error):
            raise
    # Only out here does the error let go of the tensors of the failed attempt.
    middle = (start + end) // 2
    return in_halves(work, start, middle) + in_halves(work, middle, end)
