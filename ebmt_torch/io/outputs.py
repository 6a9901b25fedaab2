"""Which files a command may replace: only those that we wrote, and that nobody has changed since.

An output carries its own checksum, as an extended attribute. Not every file system has those, so
the cache folder has the checksum too, under the hash of the output's path.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import file_checksum
from ebmt_torch.io.names import compression_of
from ebmt_torch.io.writing import is_replaceable
from ebmt_torch.paths import cache_folder

_ATTRIBUTE = "user.ebmt.sha256"


def _record_of(path: Path) -> Path:
    """Give the file in the cache that holds the checksum of this output."""
    path_hash = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()
    return cache_folder() / "outputs" / path_hash


def remember(path: Path) -> None:
    """Note that we wrote this file. If that fails, the next run only asks for `overwrite=true`."""
    if not (is_replaceable(path) and path.is_file()):
        return
    checksum = file_checksum(path).encode()
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(path, _ATTRIBUTE, checksum)
    with suppress(OSError):
        record = _record_of(path)
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_bytes(checksum)


def _remembered(path: Path) -> list[str]:
    """List the checksums that were noted for this file, in either place."""
    checksums = []
    if sys.platform == "linux":
        with suppress(OSError):
            checksums.append(os.getxattr(path, _ATTRIBUTE))
    with suppress(OSError):
        checksums.append(_record_of(path).read_bytes())
    return [checksum.decode(errors="replace") for checksum in checksums]


def require_writable(path: Path) -> None:
    """Refuse, before any work is done, a folder that we cannot write in. It need not exist yet."""
    existing = next(x for x in (path, *path.resolve().parents) if x.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise EbmtError(f"cannot write in {path}: {error.strerror}") from None


def require_replaceable(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse an output that would destroy an input or, without `overwrite`, somebody's work.

    An empty file, a pipe or a device holds nothing to lose.
    """
    if path.is_dir():
        raise EbmtError(f"cannot write {path}: it is a folder")
    compression_of(path)  # it refuses one that we cannot write
    if path.is_file() and any(x.exists() and x.samefile(path) for x in inputs):
        raise EbmtError(f"{path} is also an input of this command; write to another file")
    if not is_replaceable(path):
        return
    require_writable(path.resolve().parent)
    if overwrite or not path.exists() or not path.stat().st_size:
        return
    remembered = _remembered(path)
    if file_checksum(path) not in remembered:
        cause = "has changed since ebmt wrote it" if remembered else "is no known output of ebmt"
        raise EbmtError(f"{path} {cause}; choose another name, or give overwrite=true")
