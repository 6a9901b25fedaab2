"""What the name of a file says: its format, its compression, or that it is an open stream."""

import bz2
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebmt_torch.errors import EbmtError

_FORMATS = {
    ".arpa": "arpa",
    ".csv": "csv",
    ".docx": "docx",
    ".htm": "html",
    ".html": "html",
    ".json": "json",
    ".jsonl": "jsonl",
    ".md": "markdown",
    ".mqxliff": "xliff",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".pdf": "pdf",
    ".po": "po",
    ".pot": "po",
    ".sdlxliff": "xliff",
    ".tbx": "tbx",
    ".tex": "latex",
    ".tmx": "tmx",
    ".tsv": "tsv",
    ".xlf": "xliff",
    ".xliff": "xliff",
    ".xlsx": "xlsx",
}
TABLES = ("tsv", "csv")
_OTHER_COMPRESSIONS = (".7z", ".lz4", ".tgz", ".zip", ".zst")  # which we cannot write
_STANDARD_STREAMS = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}
_DESCRIPTOR = re.compile(r"/(?:dev|proc/self)/fd/(\d+)")  # as in /dev/fd/63


@dataclass(frozen=True)
class Compression:
    """One way to compress a file."""

    start: re.Pattern[bytes]  # matches the first bytes of every such file
    wrap: Callable[[Any, Any], Any]  # takes an open stream, and "rb" or "wb"


def _gzip(stream: Any, mode: str) -> gzip.GzipFile:
    """With no name and no date, the same text gives the same file."""
    return gzip.GzipFile("", mode, compresslevel=6, fileobj=stream, mtime=0)


COMPRESSIONS = {
    ".gz": Compression(re.compile(b"\x1f\x8b"), _gzip),  # just these two bytes
    ".bz2": Compression(re.compile(rb"BZh\d(1AY&SY|\x17rE8P)"), bz2.BZ2File),  # as in BZh91AY&SY
    ".xz": Compression(re.compile(b"\xfd7zXZ"), lzma.LZMAFile),  # just these five
}
# The errors that reading a damaged one raises.
DAMAGED_COMPRESSION = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError)


def compression_of(name: str | Path) -> Compression | None:
    """Give the compression that an output's name asks for. In reading, the first bytes decide."""
    suffix = Path(name).suffix.lower()
    if suffix in _OTHER_COMPRESSIONS:
        raise EbmtError(f"cannot write {name}: to compress it, end in {', '.join(COMPRESSIONS)}")
    return COMPRESSIONS.get(suffix)


def suffix_of(name: str | Path) -> str:
    """Give the suffix that tells the format, which may be followed by that of a compression.

    >>> suffix_of("Memory.TSV.gz")
    '.tsv'
    """
    path = Path(str(name).lower())
    if path.suffix in COMPRESSIONS:
        path = path.with_suffix("")
    return path.suffix


def format_of(name: str | Path) -> str | None:
    """Give the format that a name shows, or None if it shows none, as for a plain text.

    >>> format_of("fr.xlf"), format_of("corpus.txt")
    ('xliff', None)
    """
    return _FORMATS.get(suffix_of(name))


def output_format(name: str | None, choices: Collection[str], default: str) -> str:
    """Give the format that an output's name asks for, which must be among the `choices`."""
    asked = format_of(name) if name else None
    if asked is None:
        return default
    if asked not in choices:
        raise EbmtError(
            f"{name} names a file of {asked}, but this command writes {', '.join(choices)}; "
            "choose another name"
        )
    return asked


def descriptor_of(name: str | Path) -> int | None:
    """Give the number of the open stream that a name such as /dev/stdout stands for, if it does."""
    absolute = os.path.abspath(name)
    numbered = _DESCRIPTOR.fullmatch(absolute)
    if numbered:
        return int(numbered[1])
    return _STANDARD_STREAMS.get(absolute)
