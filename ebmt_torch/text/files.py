"""Reading lines from the files that users bring, and writing files whole or not at all."""

import codecs
import gzip
import io
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ebmt_torch.errors import EbmtError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode_lines(data: bytes, name: str, encoding: str | None = None) -> list[str]:
    """Only LF ends a line: splitting on U+2028 or a lone CR would shift one side of a corpus."""
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or encoding or "utf-8"
    advice = "name its encoding, as in encoding=gb18030, big5, shift_jis or utf-16-le"
    try:
        text = data.decode(codec).removeprefix("\ufeff")
    except LookupError:
        raise EbmtError(f"encoding={encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise EbmtError(f"{name}, line {line}: not valid {codec}; {advice}") from None
    if "\0" in text:
        raise EbmtError(f"{name} holds NUL bytes, so it is not {codec} text; {advice}")
    lines = text.split("\n")
    if not lines[-1]:
        lines.pop()
    return [line.removesuffix("\r") for line in lines]


def read_lines(path: str | Path, encoding: str | None = None) -> list[str]:
    try:
        data = Path(path).expanduser().read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise EbmtError(f"{path} is a damaged gzip file: {error}") from None
    except OSError as error:
        raise EbmtError(f"cannot read {path}: {error.strerror}") from None
    return decode_lines(data, str(path), encoding)


@contextmanager
def atomic_write(path: str | Path) -> Iterator[IO[bytes]]:
    """Write beside `path` and rename at the end, so that a failure leaves the old file."""
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def atomic_write_text(path: str | Path) -> Iterator[IO[str]]:
    with atomic_write(path) as raw:
        stream = io.TextIOWrapper(raw, encoding="utf-8", newline="\n")
        try:
            yield stream
        finally:
            stream.detach()


def default_cache_dir() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ebmt-torch"
