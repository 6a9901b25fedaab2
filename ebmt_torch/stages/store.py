"""The files of the stage cache.

`NAME-KEY` holds the checksum of `NAME-KEY.safetensors`, and the seconds that it took to compute.
"""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ebmt_torch.io.tensors import State, map_state, state_checksum, write_state
from ebmt_torch.io.writing import atomic_write, remove_drafts

_ENTRY = re.compile(r"(.+)-[0-9a-f]{24}")
_SECONDS = re.compile(r"\d+\.\d+")
STAGES = "stages"  # their folder, within the cache
_TENSORS = ".safetensors"


@dataclass(frozen=True)
class CacheEntry:
    """The files that hold the result of one stage."""

    path: Path

    @property
    def tensors(self) -> Path:
        return Path(f"{self.path}{_TENSORS}")

    @property
    def stage(self) -> str:
        return self.path.name.rpartition("-")[0].replace("-", " ")

    def _stats(self) -> Iterator[os.stat_result]:
        for path in (self.path, self.tensors):
            with suppress(FileNotFoundError):
                yield path.stat()

    @property
    def size(self) -> int:
        return sum(stat.st_size for stat in self._stats())

    @property
    def last_used(self) -> float:
        return max((stat.st_mtime for stat in self._stats()), default=0)

    def _note(self) -> tuple[str, float]:
        checksum, _, seconds = self.path.read_bytes().decode(errors="replace").partition(" ")
        return checksum, float(seconds) if _SECONDS.fullmatch(seconds) else 0.0

    @property
    def seconds(self) -> float:
        with suppress(FileNotFoundError):  # another job may have removed it since it was read
            return self._note()[1]
        return 0.0

    def read(self, verify: bool = True) -> dict[str, Any] | None:
        """The mapped state, unless it is missing or damaged."""
        try:
            if verify and self._note()[0] != state_checksum(self.tensors):
                return None
            with suppress(PermissionError):
                os.utime(self.path)
            return map_state(self.tensors)
        except FileNotFoundError:
            return None

    def write(self, state: State, seconds: float = 0.0) -> None:
        with atomic_write(self.tensors, self.path) as stream:
            checksum = write_state(state, stream)
        with atomic_write(self.path) as stream:
            stream.write(f"{checksum} {seconds:.3f}".encode())

    def remove(self) -> bool:
        """Not while a job is at work on it. A job that has it mapped keeps its data."""
        try:
            with FileLock(f"{self.path}.lock", timeout=0):
                remove_drafts(self.path)
                self.path.unlink(missing_ok=True)
                self.tensors.unlink(missing_ok=True)
        except (Timeout, PermissionError):
            return False
        return True


def entries(folder: Path) -> list[CacheEntry]:
    """Least recently used first. Those that a killed job left half written count too."""
    files = folder.iterdir() if folder.is_dir() else ()
    names = {path.name.removesuffix(_TENSORS).removesuffix(".lock") for path in files}
    found = (CacheEntry(folder / name) for name in sorted(names) if _ENTRY.fullmatch(name))
    return sorted(found, key=lambda entry: entry.last_used)


def shrink(folder: Path, limit: float, keep: Collection[CacheEntry] = ()) -> None:
    """Remove the least recently used entries, until `limit` bytes are left."""
    found = entries(folder)
    size = sum(entry.size for entry in found)
    for entry in found:
        own = entry.size
        if size >= limit and entry not in keep and entry.remove():
            size -= own
