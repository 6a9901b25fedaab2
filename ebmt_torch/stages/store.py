"""The files of the stage cache.

A *stage* is a step of training. Its result, a `state_dict`, is cached under its name and a *key*,
which is a hash of its code and inputs.

An entry is two files. `NAME-KEY.safetensors` holds the stage's result. `NAME-KEY` is a short *note*
with that file's checksum, and the seconds that it took to compute. The note is written last, so an
entry without one is unfinished. It is touched at every use, so its time says which entries to
remove first.
"""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from ebmt_torch.io.tensors import State, map_state, state_checksum, write_state
from ebmt_torch.io.writing import atomic_write, remove_drafts

_ENTRY = re.compile(r"(.+)-[0-9a-f]{24}")  # such as "aligner-0123456789abcdef01234567"
_SECONDS = re.compile(r"\d+\.\d+")  # such as "12.500"
STAGES = "stages"  # their folder, within the cache
_TENSORS = ".safetensors"


class _Note(NamedTuple):
    checksum: str
    seconds: float


@dataclass(frozen=True)
class CacheEntry:
    """The files that hold the result of one stage."""

    path: Path  # of the note

    @property
    def tensors(self) -> Path:
        return Path(f"{self.path}{_TENSORS}")

    @property
    def stage(self) -> str:
        """The name of the stage, without its key."""
        name, _, _ = self.path.name.rpartition("-")
        return name.replace("-", " ")

    def _stats(self) -> Iterator[os.stat_result]:
        """Yields the size and times of those of the two files that exist."""
        for path in (self.path, self.tensors):
            with suppress(FileNotFoundError):
                yield path.stat()

    @property
    def size(self) -> int:
        return sum(stat.st_size for stat in self._stats())

    @property
    def last_used(self) -> float:
        return max((stat.st_mtime for stat in self._stats()), default=0)

    def _note(self) -> _Note:
        text = self.path.read_bytes().decode(errors="replace")  # it may be damaged
        checksum, _, seconds = text.partition(" ")
        return _Note(checksum, float(seconds) if _SECONDS.fullmatch(seconds) else 0.0)

    @property
    def seconds(self) -> float:
        """How long the stage took to compute, or 0 if that is not known."""
        with suppress(FileNotFoundError):  # another job may have removed it since it was read
            return self._note().seconds
        return 0.0

    def read(self, verify: bool = True) -> dict[str, Any] | None:
        """Gives the state as tensors mapped from the file, or None if it is missing or damaged."""
        try:
            if verify and self._note().checksum != state_checksum(self.tensors):
                return None
            with suppress(PermissionError):
                os.utime(self.path)  # marks it as used
            return map_state(self.tensors)
        except FileNotFoundError:
            return None

    def write(self, state: State, seconds: float = 0.0) -> None:
        with atomic_write(self.tensors, self.path) as stream:
            checksum = write_state(state, stream)
        with atomic_write(self.path) as stream:
            stream.write(f"{checksum} {seconds:.3f}".encode())

    def remove(self) -> bool:
        """Removes the files, unless a job is at work on them, and says whether it did.

        A job that has the tensors mapped keeps its data.
        """
        try:
            with FileLock(f"{self.path}.lock", timeout=0):
                remove_drafts(self.path)
                self.path.unlink(missing_ok=True)
                self.tensors.unlink(missing_ok=True)
        except (Timeout, PermissionError):
            return False
        return True


def entries(folder: Path) -> list[CacheEntry]:
    """Lists the entries, least recently used first. Half-written ones count too."""
    if not folder.is_dir():
        return []
    names = {path.name.removesuffix(_TENSORS).removesuffix(".lock") for path in folder.iterdir()}
    by_name = [CacheEntry(folder / name) for name in sorted(names) if _ENTRY.fullmatch(name)]
    return sorted(by_name, key=lambda entry: entry.last_used)


def shrink(folder: Path, limit: float, keep: Collection[CacheEntry] = ()) -> None:
    """Removes the least recently used entries, until fewer than `limit` bytes are left."""
    oldest_first = entries(folder)
    total_size = sum(entry.size for entry in oldest_first)
    for entry in oldest_first:
        if total_size < limit or entry in keep:
            continue
        size = entry.size
        if entry.remove():
            total_size -= size
