"""The key of a stage: a hash of the code, libraries, settings and data behind its result.

A GPU adds floats in no fixed order, so their last bits differ from run to run. A trained module
is therefore known by the key of the stage that made it, and never by its numbers.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from torch import Tensor, nn

from ebmt_torch.io.pipes import kept_copy
from ebmt_torch.io.tensors import state_checksum, tensor_bytes
from ebmt_torch.stages.code import code_digest
from ebmt_torch.stages.libraries import core_versions

Piece = bytes | memoryview
Makers = Mapping[nn.Module, str]  # the key of the stage that last changed each module


def _tensor(value: Tensor) -> Iterator[Piece]:
    yield f"{value.dtype}{value.shape}".encode()
    yield from tensor_bytes(value)


def _files(path: Path) -> Iterator[Piece]:
    """A file or a folder is known by what it holds, and not by where it is."""
    path = kept_copy(path) or path
    for file in filter(Path.is_file, (path, *sorted(path.rglob("*")))):
        yield os.fsencode(file.relative_to(path))
        yield state_checksum(file).encode()


def _module(module: nn.Module, makers: Makers) -> Iterator[Piece]:
    yield code_digest(type(module))
    yield from _content(getattr(module, "config", None), makers)
    if module in makers:
        yield makers[module].encode()
    else:  # as it was built, or read from a file
        for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False)):
            yield from _tensor(tensor)
    for child in module.children():
        yield from _module(child, makers)


def _content(value: Any, makers: Makers) -> Iterator[Piece]:
    if isinstance(value, Tensor):
        if value.is_floating_point():
            raise TypeError("a stage must depend on the module behind a float tensor, not on it")
        yield from _tensor(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    elif isinstance(value, nn.Module):
        yield from _module(value, makers)
    elif is_dataclass(value):
        compared = (each.name for each in fields(value) if each.compare)
        yield from _content({name: getattr(value, name) for name in compared}, makers)
    elif isinstance(value, Mapping):
        yield from _content(tuple(value.items()), makers)
    elif isinstance(value, tuple | list):
        yield b"%d" % len(value)
        for part in value:
            yield from _content(part, makers)
    elif isinstance(value, Path):
        yield from _files(value.expanduser())
    else:
        yield repr(value).encode(errors="backslashreplace")


def stage_key(action: Callable[..., object], inputs: tuple[Any, ...], makers: Makers) -> str:
    digest = xxhash.xxh3_128(code_digest(action))
    for part in _content((core_versions(), inputs), makers):
        digest.update(len(part).to_bytes(8, "little"))
        digest.update(part)
    return digest.hexdigest()[:24]
