"""The key of a stage: a hash of the code, libraries, settings and data behind its result.

A *stage* is a step of training: a function, `action`, fills in a module, which is then cached under
the key. A GPU adds floats in no fixed order, so their last bits differ from run to run. A trained
module among the inputs is therefore hashed as the key of the stage that made it, and never by its
numbers.

Each helper here yields the *pieces* of bytes that stand for one kind of value in the hash.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray
from torch import Tensor, nn

from ebmt_torch.io.pipes import kept_copy
from ebmt_torch.io.tensors import state_checksum, tensor_bytes
from ebmt_torch.stages.code import code_digest
from ebmt_torch.stages.libraries import core_versions

Piece = bytes | memoryview
Makers = Mapping[nn.Module, str]  # the key of the stage that last changed each module

_KEY_DIGITS = 24  # hexadecimal; `store.py` recognises the cache's files by this length


def _tensor_pieces(tensor: Tensor) -> Iterator[Piece]:
    yield f"{tensor.dtype}{tensor.shape}".encode()
    yield from tensor_bytes(tensor)


def _array_pieces(array: NDArray[Any]) -> Iterator[Piece]:
    yield f"{array.dtype}{array.shape}".encode()
    flat = np.ascontiguousarray(array).reshape(-1)
    yield flat.view(np.uint8).data


def _file_pieces(path: Path) -> Iterator[Piece]:
    """A file or a folder is known by what it holds, and not by where it is."""
    path = kept_copy(path) or path  # a pipe can be read only once, so it has a copy
    for file in [path, *sorted(path.rglob("*"))]:
        if file.is_file():
            yield os.fsencode(file.relative_to(path))
            yield state_checksum(file).encode()


def _module_pieces(module: nn.Module, makers: Makers) -> Iterator[Piece]:
    """A module is known by its code, its config, its children and the stage that made it."""
    yield code_digest(type(module))
    yield from _pieces(getattr(module, "config", None), makers)
    if module in makers:
        yield makers[module].encode()
    else:  # it is as it was built or read from a file, so its numbers are the same in every run
        for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False)):
            yield from _tensor_pieces(tensor)
    for child in module.children():
        yield from _module_pieces(child, makers)


def _pieces(value: Any, makers: Makers) -> Iterator[Piece]:
    if isinstance(value, Tensor):
        if value.is_floating_point():
            raise TypeError("a stage must depend on the module behind a float tensor, not on it")
        yield from _tensor_pieces(value)
    elif isinstance(value, np.ndarray):
        yield from _array_pieces(value)
    elif isinstance(value, nn.Module):
        yield from _module_pieces(value, makers)
    elif is_dataclass(value):
        compared = [member.name for member in fields(value) if member.compare]
        yield from _pieces({name: getattr(value, name) for name in compared}, makers)
    elif isinstance(value, Mapping):
        yield from _pieces(tuple(value.items()), makers)
    elif isinstance(value, tuple | list):
        yield str(len(value)).encode()
        for part in value:
            yield from _pieces(part, makers)
    elif isinstance(value, Path):
        yield from _file_pieces(value.expanduser())
    else:
        yield repr(value).encode(errors="backslashreplace")


def stage_key(action: Callable[..., object], inputs: tuple[Any, ...], makers: Makers) -> str:
    """Hashes the code behind `action`, the versions of the main libraries, and the inputs."""
    digest = xxhash.xxh3_128(code_digest(action))
    for piece in _pieces((core_versions(), inputs), makers):
        digest.update(len(piece).to_bytes(8, "little"))  # or "ab", "c" would hash as "a", "bc"
        digest.update(piece)
    return digest.hexdigest()[:_KEY_DIGITS]
