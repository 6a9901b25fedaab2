"""Writing files whole or not at all.

The bytes go into a draft, which is a hidden file in the same folder. Only when all is written does
the draft take the real name, in one step. So a failure leaves the old file, and no reader ever sees
half of the new one.
"""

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


def _short_hash(name: str | Path, length: int) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:length]


def _draft_prefix(path: Path) -> str:
    """Give the start of the name of every draft of `path`."""
    return "." + _short_hash(path.name, 12)


def remove_drafts(path: Path, keep: Path | None = None) -> None:
    """Delete the drafts of `path` that killed writers have left, except `keep`."""
    for draft in path.parent.glob(f"{_draft_prefix(path)}.*.partial"):
        if draft != keep:
            draft.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the sole right to write `path`. Drafts of it that killed writers left are removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path}.lock"):
        remove_drafts(path)
        yield


@contextmanager
def _naming_in_errors(path: Path) -> Iterator[None]:
    """Make an error name the file that the user asked for, and not its draft."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def _through_draft(draft: Path, path: Path) -> Iterator[IO[bytes]]:
    """Append to the draft and, if nothing fails, put it in the place of `path`."""
    with _naming_in_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("ab") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


def is_replaceable(path: str | Path) -> bool:
    """Say whether a draft may take this name.

    It may not replace a pipe or a device, nor a name such as /dev/stdout, even if the shell has
    sent that to a file.
    """
    path = Path(path).expanduser()
    return descriptor_of(path) is None and (path.is_file() or not path.exists())


def _opened_stream(path: Path) -> IO[bytes]:
    """Open what is not replaceable, to write straight into it."""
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
        with _naming_in_errors(path), _opened_stream(path) as device:
            yield device
        return
    path = path.resolve()
    prefix = _draft_prefix(path if part_of is None else part_of)
    draft = path.with_name(f"{prefix}.{uuid.uuid4().hex}.partial")
    try:
        with _through_draft(draft, path) as stream:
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
        stream.detach()  # this flushes, and leaves `raw` open for whoever opened it


@contextmanager
def atomic_write_text(path: str | Path) -> Iterator[IO[str]]:
    """Do as `atomic_write`, for text in UTF-8."""
    with atomic_write(path) as raw, _as_text(raw) as stream:
        yield stream


def _keep_whole_lines(draft: Path) -> int:
    """Cut a draft off at its first damaged line, and count the lines that are left."""
    lines = 0
    size = 0
    with draft.open("a+b") as stream:
        stream.seek(0)
        for line in stream:
            if not line.endswith(b"\n") or b"\0" in line:  # a crash can leave a hole
                break
            lines += 1
            size += len(line)
        stream.truncate(size)
    return lines


@contextmanager
def resumable_write_text(path: str | Path, job: str) -> Iterator[tuple[IO[str], int]]:
    """Do as `atomic_write_text`, but go on with the draft of the same `job` if there is one.

    This gives the stream, and the number of lines that are written already.
    """
    path = Path(path).expanduser().resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{_draft_prefix(path)}.{_short_hash(job, 32)}.partial")
    lock = Path(tempfile.gettempdir()) / f"ebmt-{_short_hash(path, 32)}.lock"
    with FileLock(lock):
        remove_drafts(path, keep=draft)
        lines_done = _keep_whole_lines(draft)
        try:
            with _through_draft(draft, path) as raw, _as_text(raw) as stream:
                yield stream, lines_done
        except EbmtError:  # the input must change, and with it the job
            draft.unlink()
            raise
