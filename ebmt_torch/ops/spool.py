"""A spool is a growing array that spills into a file, which the operating system can page out.

The files have no names, so they vanish with the process, however that ends.

A `Ragged` is a batch of rows of unequal length, kept as all their `values` end to end. So a
`RaggedSpool` is two spools, one of values and one of lengths.
"""

import mmap
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from ebmt_torch.ops.budget import current_budget
from ebmt_torch.ops.ragged import Ragged

_SMALL = 1 << 24  # bytes: less stays in memory, and more is written in chunks of this size


@contextmanager
def _naming_the_folder() -> Iterator[None]:
    """Adds the folder of working files, which `cache_dir` sets, to an error of the disk."""
    try:
        yield
    except OSError as error:
        folder = current_budget().scratch or tempfile.gettempdir()
        raise OSError(f"cannot write working files in {folder}: {error.strerror}") from None


def _scratch_file() -> IO[bytes]:
    folder = current_budget().scratch
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryFile(dir=folder)


class Spool:
    """A vector that grows at its end. Call `array` or `tensor` once, after the last `append`.

    >>> spool = Spool(np.int64)
    >>> spool.append([7, 8])
    >>> spool.append(torch.tensor([9]))
    >>> spool.array().tolist()
    [7, 8, 9]
    """

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype = np.dtype(dtype)
        self._unwritten = bytearray()
        self._file: IO[bytes] | None = None

    def append(self, values: Tensor | bytes | Sequence[int]) -> None:
        if not isinstance(values, bytes):
            on_host = values.cpu().numpy() if isinstance(values, Tensor) else values
            values = np.asarray(on_host, self._dtype).tobytes()
        self._unwritten += values
        if len(self._unwritten) > _SMALL:
            self._write()

    def _write(self) -> None:
        with _naming_the_folder():
            if self._file is None:
                self._file = _scratch_file()
            self._file.write(self._unwritten)
            self._file.flush()
        self._unwritten = bytearray()

    def array(self) -> NDArray[Any]:
        if self._file is None:
            return np.frombuffer(self._unwritten, self._dtype)
        self._write()
        with self._file:
            return np.frombuffer(mmap.mmap(self._file.fileno(), 0), self._dtype)

    def tensor(self, device: torch.device) -> Tensor:
        return torch.as_tensor(self.array(), device="cpu").to(device)


class RaggedSpool:
    """A `Ragged` that grows at its end. Call `ragged` once, after the last `append`."""

    def __init__(self, dtype: DTypeLike = np.int32) -> None:
        self._values = Spool(dtype)
        self._lengths = Spool(np.int64)

    def append(self, rows: Ragged) -> None:
        self._values.append(rows.values)
        self._lengths.append(rows.lengths)

    def append_lists(self, rows: Sequence[Sequence[int]]) -> None:
        self._values.append(list(chain.from_iterable(rows)))
        self._lengths.append([len(row) for row in rows])

    def ragged(self, device: torch.device) -> Ragged:
        return Ragged.from_lengths(self._values.tensor(device), self._lengths.tensor(device))


def spooled(parts: Iterable[Ragged], device: torch.device, dtype: DTypeLike = np.int32) -> Ragged:
    """`Ragged.cat`, for parts that are made one at a time."""
    spool = RaggedSpool(dtype)
    for part in parts:
        spool.append(part)
    return spool.ragged(device)


def large_zeros(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.zeros`, but kept in a file if it is large and for the CPU."""
    size = int(np.prod(shape)) * dtype.itemsize
    if size <= _SMALL or device.type != "cpu":
        return torch.zeros(shape, dtype=dtype, device=device)
    # A sparse file gets its space late, when a full disk would crash us. So zeros are written.
    spool = Spool(np.uint8)
    for done in range(0, size, _SMALL):
        spool.append(bytes(min(_SMALL, size - done)))
    return spool.tensor(device).view(dtype).view(*shape)
