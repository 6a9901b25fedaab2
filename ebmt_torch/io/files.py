"""Reading the files that users bring, whole or as a stream of lines."""

import hashlib
import io
import os
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.charsets import decode_blocks
from ebmt_torch.io.names import COMPRESSIONS, DAMAGED_COMPRESSION
from ebmt_torch.io.pipes import STDIN, kept_copy
from ebmt_torch.limits import MAX_BYTES, MAX_LINE, MAX_LINES, require_within

_BLOCK = 1 << 18  # bytes that are read at once
HEAD_BYTES = 1 << 24  # the start of a large file, which decides how all of it is read


def name_of(path: str | Path) -> str:
    return "standard input" if path == STDIN else str(path)


def _arriving(stream: Any) -> Iterator[bytes]:
    """Whatever has arrived, without waiting for more. The first has enough to show a mark."""
    stream = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
    start = stream.peek(1)
    if compression := next((x for x in COMPRESSIONS.values() if x.start.match(start)), None):
        stream = compression.wrap(stream, "rb")
        yield from iter(lambda: stream.read(_BLOCK), b"")
        return
    first = stream.read1(_BLOCK)
    while len(first) < 4 and b"\n" not in first and (more := stream.read1(_BLOCK)):
        first += more
    yield first
    yield from iter(lambda: stream.read1(_BLOCK), b"")


def _blocks(path: str | Path) -> Iterator[bytes]:
    try:
        place = kept_copy(path) or path
        if place == STDIN:
            yield from _arriving(sys.stdin.buffer)
        else:
            with Path(place).expanduser().open("rb") as stream:
                yield from _arriving(stream)
    except DAMAGED_COMPRESSION as error:
        raise EbmtError(f"{name_of(path)} is a damaged compressed file: {error}") from None
    except OSError as error:
        raise EbmtError(f"cannot read {name_of(path)}: {error.strerror or error}") from None


def _within_limits(blocks: Iterable[bytes], name: str) -> Iterator[bytes]:
    size = lines = 0
    for block in blocks:
        size = size + len(block)
        lines = lines + block.count(b"\n")
        require_within(size, MAX_BYTES, "bytes", name)
        require_within(lines, MAX_LINES, "lines", name)
        yield block


def read_head(path: str | Path) -> tuple[bytes, Iterator[bytes] | None]:
    """Enough of a file to tell how it is written; and its further blocks, if it has any."""
    blocks = _blocks(path)
    head = list[bytes]()
    size = 0
    for block in blocks:
        if size >= HEAD_BYTES:
            return b"".join(head), chain([block], blocks)
        head.append(block)
        size += len(block)
    return b"".join(head), None


def joined_within_limits(blocks: Iterable[bytes], name: str) -> bytes:
    return b"".join(_within_limits(blocks, name))


def read_bytes(path: str | Path) -> bytes:
    """Decompressed. A large file is measured before any of it is kept."""
    if path != STDIN and (file := Path(path).expanduser()).is_file():
        require_within(file.stat().st_size, MAX_BYTES, "bytes", str(path))
        for _ in _within_limits(_blocks(path), str(path)):
            pass
    return joined_within_limits(_blocks(path), name_of(path))


def split_lines(texts: Iterable[str], name: str) -> Iterator[list[str]]:
    """The lines that each piece of text completes.

    Splitting on U+2028 or a lone CR would shift one side of a corpus, so CR ends lines only in a
    file that has no LF.
    """
    rest = ""
    ending = "\n"
    done = 0
    for text in texts:
        rest += text
        if not done and len(rest) > MAX_LINE and "\n" not in rest:
            ending = "\r"
        *lines, rest = rest.split(ending)
        if max(map(len, (*lines, rest))) > MAX_LINE:
            for number, line in enumerate((*lines, rest), done + 1):
                require_within(len(line), MAX_LINE, "characters", f"{name}, line {number},")
        done += len(lines)
        if lines:
            yield [line.strip("\n").rstrip("\r") for line in lines]
    if rest := rest.removesuffix("\x1a"):  # DOS marks the end of a file
        yield [rest.rstrip("\r")] if done else rest.removesuffix("\r").split("\r")


def stream_lines(path: str | Path, encoding: str | None = None) -> Iterator[list[str]]:
    """Groups of lines, as they arrive."""
    return split_lines(decode_blocks(_blocks(path), name_of(path), encoding), name_of(path))


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    return "".join(decode_blocks([data], name, encoding))


def lines_of(text: str, name: str) -> list[str]:
    return [line for lines in split_lines([text], name) for line in lines]


def each_line(path: str | Path, encoding: str | None = None) -> Iterator[str]:
    """`read_lines`, for a file of any size."""
    head, rest = read_head(path)
    texts = decode_blocks(chain([head], rest or ()), name_of(path), encoding)
    return chain.from_iterable(split_lines(texts, name_of(path)))


def read_lines(path: str | Path, encoding: str | None = None) -> list[str]:
    return lines_of(decode_text(read_bytes(path), name_of(path), encoding), name_of(path))


def cache_folder(chosen: str | None = None) -> Path:
    if chosen:
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ebmt-torch"


def file_checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
