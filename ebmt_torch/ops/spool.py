"""Arrays as long as a corpus, kept in mapped files so that the system can page them out.

The files have no names, so they vanish with the process, however that ends.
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

_SMALL = 1 << 24  # bytes that are not worth a file


@contextmanager
def _naming_the_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        folder = current_budget().scratch or tempfile.gettempdir()
        raise OSError(f"cannot write working files in {folder}: {error.strerror}") from None


def _scratch_file() -> IO[bytes]:
    if folder := current_budget().scratch:
        folder.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryFile(dir=folder)


class Spool:
    """A vector that grows at its end, and is read once it is whole."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._waiting = np.dtype(dtype), bytearray()
        self._file: IO[bytes] | None = None

    def append(self, values: Tensor | bytes | Sequence[int]) -> None:
        if not isinstance(values, bytes):
            on_host = values.cpu().numpy() if isinstance(values, Tensor) else values
            values = np.asarray(on_host, self._dtype).tobytes()
        self._waiting += values
        if len(self._waiting) > _SMALL:
            self._write()

    def _write(self) -> None:
        with _naming_the_folder():
            self._file = self._file or _scratch_file()
            self._file.write(self._waiting)
            self._file.flush()
        self._waiting = bytearray()

    def array(self) -> NDArray[Any]:
        if self._file is None:
            return np.frombuffer(self._waiting, self._dtype)
        self._write()
        with self._file:
            return np.frombuffer(mmap.mmap(self._file.fileno(), 0), self._dtype)

    def tensor(self, device: torch.device) -> Tensor:
        return torch.as_tensor(self.array(), device="cpu").to(device)


class RaggedSpool:
    """A `Ragged` that grows at its end, and is read once it is whole."""

    def __init__(self, dtype: DTypeLike = np.int32) -> None:
        self._values, self._lengths = Spool(dtype), Spool(np.int64)

    def append(self, rows: Ragged) -> None:
        self._values.append(rows.values)
        self._lengths.append(rows.lengths)

    def append_lists(self, rows: Sequence[Sequence[int]]) -> None:
        self._values.append(list(chain.from_iterable(rows)))
        self._lengths.append(list(map(len, rows)))

    def ragged(self, device: torch.device) -> Ragged:
        return Ragged.from_lengths(self._values.tensor(device), self._lengths.tensor(device))


def spooled(parts: Iterable[Ragged], device: torch.device, dtype: DTypeLike = np.int32) -> Ragged:
    """`Ragged.cat`, for parts that are made one at a time."""
    spool = RaggedSpool(dtype)
    for part in parts:
        spool.append(part)
    return spool.ragged(device)


def large_zeros(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """In a file, if it is large and for the CPU."""
    size = int(np.prod(shape)) * dtype.itemsize
    if size <= _SMALL or device.type != "cpu":
        return torch.zeros(shape, dtype=dtype, device=device)
    # Zeros are written: a hole in the file would turn a full disk into a crash.
    spool = Spool(np.uint8)
    for done in range(0, size, _SMALL):
        spool.append(bytes(min(_SMALL, size - done)))
    return spool.tensor(device).view(dtype).view(*shape)
