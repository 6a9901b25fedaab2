"""Reading the files that users bring, whole or as a stream of lines.

A file is read in blocks of bytes, decompressed if need be, decoded, and split into lines. Its name
may be `-`, for standard input. What is read whole has a limit on its size, and a stream has none.
"""

import hashlib
import io
import sys
from collections.abc import Iterable, Iterator, Sequence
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
    """Give the name by which messages call a file."""
    return "standard input" if path == STDIN else str(path)


def _arriving(stream: Any) -> Iterator[bytes]:
    """Give the bytes of a stream as they arrive, without waiting for a block to fill."""
    if not hasattr(stream, "peek"):
        stream = io.BufferedReader(stream)
    start = stream.peek(1)  # this gives all that is in the buffer, and consumes none of it
    for compression in COMPRESSIONS.values():
        if compression.start.match(start):
            decompressed = compression.wrap(stream, "rb")
            while block := decompressed.read(_BLOCK):
                yield block
            return

    # The first block must be long enough to show a byte order mark.
    first = stream.read1(_BLOCK)
    while len(first) < 4 and b"\n" not in first:
        more = stream.read1(_BLOCK)
        if not more:
            break
        first += more
    yield first
    while block := stream.read1(_BLOCK):
        yield block


def _blocks(path: str | Path) -> Iterator[bytes]:
    try:
        copy = kept_copy(path)  # a pipe may have been read into a temporary file
        place = path if copy is None else copy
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
    size = 0
    lines = 0
    for block in blocks:
        size += len(block)
        lines += block.count(b"\n")
        require_within(size, MAX_BYTES, "bytes", name)
        require_within(lines, MAX_LINES, "lines", name)
        yield block


def read_head(path: str | Path) -> tuple[bytes, Iterator[bytes] | None]:
    """Read enough of a file to tell how it is written. Also give its further blocks, if any."""
    blocks = _blocks(path)
    head: list[bytes] = []
    size = 0
    for block in blocks:
        if size >= HEAD_BYTES:
            return b"".join(head), chain([block], blocks)
        head.append(block)
        size += len(block)
    return b"".join(head), None


def joined_within_limits(blocks: Iterable[bytes], name: str) -> bytes:
    """Join the blocks of a file, unless it is too large to be held whole."""
    return b"".join(_within_limits(blocks, name))


def read_bytes(path: str | Path) -> bytes:
    """Read all of a file, decompressed. It is measured first, so too large a one is never held."""
    if path != STDIN:
        file = Path(path).expanduser()
        if file.is_file():  # a pipe cannot be read twice
            require_within(file.stat().st_size, MAX_BYTES, "bytes", str(path))
            for _ in _within_limits(_blocks(path), str(path)):
                pass
    return joined_within_limits(_blocks(path), name_of(path))


def _require_short_lines(lines: Sequence[str], first_number: int, name: str) -> None:
    if max(map(len, lines)) > MAX_LINE:  # much faster than the loop, which finds the line
        for number, line in enumerate(lines, first_number):
            require_within(len(line), MAX_LINE, "characters", f"{name}, line {number},")


def split_lines(texts: Iterable[str], name: str) -> Iterator[list[str]]:
    r"""Give the lines that each piece of text completes.

    Splitting on U+2028 or a lone CR would shift one side of a corpus, so CR ends lines only in a
    file that has no LF.

    >>> list(split_lines(["one\r\ntw", "o\nthree"], "a.txt"))
    [['one'], ['two'], ['three']]
    """
    unfinished = ""  # the text since the last line end
    line_end = "\n"
    lines_done = 0
    for text in texts:
        unfinished += text
        if not lines_done and len(unfinished) > MAX_LINE and "\n" not in unfinished:
            line_end = "\r"
        lines = unfinished.split(line_end)
        _require_short_lines(lines, lines_done + 1, name)
        unfinished = lines.pop()
        lines_done += len(lines)
        if lines:
            yield [line.strip("\n").rstrip("\r") for line in lines]

    unfinished = unfinished.removesuffix("\x1a")  # DOS marks the end of a file
    if not unfinished:
        return
    if lines_done:
        yield [unfinished.rstrip("\r")]
    else:  # the file has no LF
        yield unfinished.removesuffix("\r").split("\r")


def stream_lines(path: str | Path, encoding: str | None = None) -> Iterator[list[str]]:
    """Give groups of lines as soon as they arrive, as they may from a pipe."""
    texts = decode_blocks(_blocks(path), name_of(path), encoding)
    return split_lines(texts, name_of(path))


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decode the bytes of a whole file."""
    return "".join(decode_blocks([data], name, encoding))


def lines_of(text: str, name: str) -> list[str]:
    """Split the text of a whole file into lines."""
    return [line for lines in split_lines([text], name) for line in lines]


def each_line(path: str | Path, encoding: str | None = None) -> Iterator[str]:
    """Give the lines of a file of any size, one by one. Its head decides the encoding."""
    head, rest = read_head(path)
    texts = decode_blocks(chain([head], rest or ()), name_of(path), encoding)
    return chain.from_iterable(split_lines(texts, name_of(path)))


def read_lines(path: str | Path, encoding: str | None = None) -> list[str]:
    """Read all the lines of a file, without their line ends."""
    text = decode_text(read_bytes(path), name_of(path), encoding)
    return lines_of(text, name_of(path))


def file_checksum(path: Path) -> str:
    """Give the SHA-256 of a file's bytes as they are on the disk."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
