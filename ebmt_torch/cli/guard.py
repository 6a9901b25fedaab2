"""Every verb passes through here, so that none replaces an input or somebody else's file."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ebmt_torch.checkpoint.folder import own_files
from ebmt_torch.cli.arguments import INPUT_FILES
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.data import DATA_FILES
from ebmt_torch.io.outputs import remember, require_replaceable
from ebmt_torch.io.paths import files_of
from ebmt_torch.io.pipes import STDIN
from ebmt_torch.ops.parallel import is_first_rank


def _inputs(options: Any, written: list[str]) -> Iterator[Path]:
    """All the files that the keys of a verb name, but for the keys in `written`."""
    values = [getattr(options, key, None) for key in INPUT_FILES if key not in written]
    values += [getattr(getattr(options, "data", None), key, None) for key in DATA_FILES]
    values += [options.plugins, getattr(options, "baselines", None)]
    names = [name for x in values for name in (x if isinstance(x, list) else [x])]
    for name in filter(None, names):
        with suppress(EbmtError):  # the verb will say that it is missing
            yield from (path for path, _ in files_of(name, lambda _: True))
    yield from own_files(Path(options.checkpoint).expanduser())
    if getattr(options, "source_path", None) == STDIN:
        with suppress(OSError):  # as in `ebmt translate output=a.txt < a.txt`
            yield Path(f"/dev/fd/{sys.stdin.fileno()}")


@contextmanager
def guarding_outputs(options: Any) -> Iterator[None]:
    """`options.outputs` are the keys whose files the verb will write."""
    keys = [x for x in getattr(options, "outputs", ()) if getattr(options, x) not in (None, STDIN)]
    paths = [Path(getattr(options, key)).expanduser() for key in keys]
    for key, path in zip(keys, paths, strict=True):
        inputs = _inputs(options, ["input"] * options.fills_in_place + [key])
        require_replaceable(path, inputs, options.overwrite or options.fills_in_place)
    yield
    for path in paths if is_first_rank() and not getattr(options, "fills_in_place", True) else ():
        remember(path)
