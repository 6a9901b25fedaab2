"""Which files a command may replace: only those that we wrote, and that nobody has changed since.

The cache folder has the checksum of each output, under the hash of its path.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import cache_folder, file_checksum


def _record_of(path: Path) -> Path:
    return cache_folder() / "outputs" / hashlib.sha256(os.fsencode(path.resolve())).hexdigest()


def remember(path: Path) -> None:
    """If the cache cannot be written, the next run only asks for `overwrite=true`."""
    with suppress(OSError):
        if path.is_file():
            (record := _record_of(path)).parent.mkdir(parents=True, exist_ok=True)
            record.write_text(file_checksum(path))


def require_writable(path: Path) -> None:
    """Fail before the work, not after it. `path` is a folder, which need not be there yet."""
    existing = next(x for x in (path, *path.resolve().parents) if x.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise EbmtError(f"cannot write in {path}: {error.strerror}") from None


def require_replaceable(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """An input is never replaced. An empty file, a pipe or a device holds nothing to lose."""
    if path.is_dir():
        raise EbmtError(f"cannot write {path}: it is a folder")
    if path.exists() and not path.is_file():
        return
    require_writable(path.resolve().parent)
    if not path.exists():
        return
    if any(x.exists() and x.samefile(path) for x in inputs):
        raise EbmtError(f"{path} is also an input of this command; write to another file")
    if not overwrite and path.stat().st_size:
        record = _record_of(path)
        if not record.is_file() or record.read_text() != file_checksum(path):
            raise EbmtError(
                f"{path} holds something that ebmt did not write; choose another name, or give "
                "overwrite=true"
            )
