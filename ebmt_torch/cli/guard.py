"""Every verb passes through here, so that none replaces an input or somebody else's file.

`options` is the dataclass of any verb's keys. Verbs have different keys, so most are read with
`getattr` and a default.
"""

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
from ebmt_torch.ops.parallel import is_first_process


def _input_names(options: Any, written_keys: list[str]) -> list[str]:
    """The names of the files, folders and globs that a verb reads."""
    data = getattr(options, "data", None)
    values = [getattr(options, key, None) for key in INPUT_FILES if key not in written_keys]
    values += [getattr(data, key, None) for key in DATA_FILES]
    values += [options.plugins, getattr(options, "baselines", None)]
    names: list[Any] = []
    for value in values:
        if isinstance(value, list):
            names += value
        else:
            names.append(value)
    return [name for name in names if name]


def _inputs(options: Any, written_keys: list[str]) -> Iterator[Path]:
    """All the files that the keys of a verb name, but for the `written_keys`."""
    for name in _input_names(options, written_keys):
        with suppress(EbmtError):  # the verb will say that it is missing
            for path, _ in files_of(name, lambda _: True):
                yield path
    yield from own_files(Path(options.checkpoint).expanduser())
    if getattr(options, "source_path", None) == STDIN:
        with suppress(OSError):  # as in `ebmt translate output=a.txt < a.txt`
            yield Path(f"/dev/fd/{sys.stdin.fileno()}")


def _output_files(options: Any) -> dict[str, Path]:
    """The files that a verb will write, by their keys. `options.outputs` lists such keys."""
    paths = {}
    for key in getattr(options, "outputs", ()):
        name = getattr(options, key)
        if name not in (None, STDIN):
            paths[key] = Path(name).expanduser()
    return paths


@contextmanager
def guarding_outputs(options: Any) -> Iterator[None]:
    """Check a verb's outputs before it runs, and note afterwards that they are ours to replace."""
    outputs = _output_files(options)
    for key, path in outputs.items():
        written_keys = ["input", key] if options.fills_in_place else [key]
        may_overwrite = options.overwrite or options.fills_in_place
        require_replaceable(path, _inputs(options, written_keys), may_overwrite)
    yield
    # A file that was filled in place is still the user's.
    if outputs and is_first_process() and not options.fills_in_place:
        for path in outputs.values():
            remember(path)
