"""Writing files whole or not at all."""

import hashlib
import io
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from filelock import FileLock

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.names import compression_of, descriptor_of


def _draft_prefix(path: Path) -> str:
    return "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]


def remove_drafts(path: Path, keep: Path | None = None) -> None:
    for draft in path.parent.glob(f"{_draft_prefix(path)}.*.partial"):
        if draft != keep:
            draft.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The sole right to write `path`. Drafts of it that killed writers left are removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path}.lock"):
        remove_drafts(path)
        yield


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def _through(draft: Path, path: Path) -> Iterator[IO[bytes]]:
    with _naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("ab") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


def is_replaceable(path: str | Path) -> bool:
    """A pipe or a device is not, nor is a stream that the shell has opened, as on a file."""
    path = Path(path).expanduser()
    return descriptor_of(path) is None and (path.is_file() or not path.exists())


def _opened_stream(path: Path) -> IO[bytes]:
    descriptor = descriptor_of(path)
    if descriptor is None:
        return path.open("wb")
    sys.stdout.flush()
    return os.fdopen(os.dup(descriptor), "wb")  # opening it by name would empty its file


@contextmanager
def atomic_write(path: str | Path, part_of: Path | None = None) -> Iterator[IO[bytes]]:
    """Write beside `path` and rename at the end, so that a failure leaves the old file.

    A name such as `a.txt.gz` is compressed. If the writer is killed, `remove_drafts` finds the
    draft by `part_of`, or else by `path`.
    """
    compression = compression_of(path)
    with _whole_or_not_at_all(Path(path).expanduser(), part_of) as stream:
        if compression is None:
            yield stream
        else:
            with compression.wrap(stream, "wb") as compressed:
                yield compressed


@contextmanager
def _whole_or_not_at_all(path: Path, part_of: Path | None) -> Iterator[IO[bytes]]:
    if not is_replaceable(path):
        with _naming(path), _opened_stream(path) as device:
            yield device
        return
    path = path.resolve()
    draft = path.with_name(f"{_draft_prefix(part_of or path)}.{uuid.uuid4().hex}.partial")
    try:
        with _through(draft, path) as stream:
            yield stream
    finally:
        if draft.exists():
            draft.unlink()


@contextmanager
def _as_text(raw: IO[bytes]) -> Iterator[IO[str]]:
    stream = io.TextIOWrapper(raw, encoding="utf-8", newline="\n")
    try:
        yield stream
    finally:
        stream.detach()


@contextmanager
def atomic_write_text(path: str | Path) -> Iterator[IO[str]]:
    with atomic_write(path) as raw, _as_text(raw) as stream:
        yield stream


def _keep_whole_lines(draft: Path) -> int:
    lines = size = 0
    with draft.open("a+b") as stream:
        stream.seek(0)
        for line in stream:
            if not line.endswith(b"\n") or b"\0" in line:  # a crash can leave a hole
                break
            lines = lines + 1
            size = size + len(line)
        stream.truncate(size)
    return lines


@contextmanager
def resumable_write_text(path: str | Path, job: str) -> Iterator[tuple[IO[str], int]]:
    """Like `atomic_write_text`, but an interrupted `job` goes on. Also gives the lines it has."""
    path = Path(path).expanduser().resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    name, place = (hashlib.sha256(os.fsencode(x)).hexdigest()[:32] for x in (job, path))
    draft = path.with_name(f"{_draft_prefix(path)}.{name}.partial")
    with FileLock(Path(tempfile.gettempdir()) / f"ebmt-{place}.lock"):
        remove_drafts(path, keep=draft)
        done = _keep_whole_lines(draft)
        try:
            with _through(draft, path) as raw, _as_text(raw) as stream:
                yield stream, done
        except EbmtError:  # the input must change, and with it the job
            draft.unlink()
            raise
