"""Reading a pipe more than once. Each job of a sweep reads the data, and so does its checksum.

A pipe gives its bytes only once. So within `keeping_pipes`, `keep_pipe` copies it to a temporary
file, and the readers of `files.py` then open that copy in its place.
"""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ebmt_torch.io.names import descriptor_of

STDIN = "-"
_copies: ContextVar[dict[str, Path] | None] = ContextVar("copies", default=None)  # by name


def is_pipe(name: str | Path) -> bool:
    """Say whether a name stands for standard input, another open stream, or a named pipe."""
    if name == STDIN or descriptor_of(name) is not None:
        return True
    return Path(name).expanduser().is_fifo()


@contextmanager
def keeping_pipes() -> Iterator[None]:
    """Allow `keep_pipe`, and delete its copies at the end. An outer block's copies are shared."""
    if _copies.get() is not None:
        yield
        return
    copies: dict[str, Path] = {}
    token = _copies.set(copies)
    try:
        yield
    finally:
        _copies.reset(token)
        for path in copies.values():
            path.unlink()


def keep_pipe(name: str) -> Path:
    """Read the pipe into a temporary file, unless that is done. Later readers get that file."""
    copies = _copies.get()
    assert copies is not None, "call this within keeping_pipes"
    if name not in copies:
        with tempfile.NamedTemporaryFile(prefix="ebmt-", delete=False) as copy:
            copies[name] = Path(copy.name)
            if name == STDIN:
                shutil.copyfileobj(sys.stdin.buffer, copy)
            else:
                with Path(name).expanduser().open("rb") as pipe:
                    shutil.copyfileobj(pipe, copy)
    return copies[name]


def kept_copy(name: str | Path) -> Path | None:
    """Give the temporary file that holds this pipe, if it was kept."""
    copies = _copies.get()
    return None if copies is None else copies.get(str(name))
