"""Digests of source code, so that the cache misses once code is edited.

A class or function is known by its name, and by a hash of its file and of all the files that this
imports, directly or not. Our own code is hashed when a digest is first asked for. A user's code is
hashed when it is registered, by `note_code`. The code of installed libraries is never read.

The *cache* keeps the results of training steps under keys that include these digests. If a user's
`mine.py` imports `util.py`, an edit of either file changes the digest of every class in `mine.py`.
Such an imported file is a *helper*. A helper is *stale* if it was edited after Python imported it,
so that the old code still runs. Its old source is then hashed too, which keeps the old code's
results from being stored under the key of the new code.
"""

import ast
import hashlib
import os
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from importlib.machinery import ModuleSpec
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from ebmt_torch.paths import PACKAGE


class _SourceFile(NamedTuple):
    source: bytes
    imported: list[Path]  # the files to follow from it


class _RunningCode(NamedTuple):
    """The source that a user's helper file had when it was imported."""

    spec: ModuleSpec | None  # each import makes a new one; None if it was not imported yet
    source: bytes


_user_digests: dict[Any, bytes] = {}  # by class or function
_running_code: dict[Path, _RunningCode] = {}


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """Yields all nested statements. `ast.walk` would also visit every expression, which is slow."""
    yield node
    for name in ("body", "orelse", "finalbody", "handlers", "cases"):
        for child in getattr(node, name, ()):
            yield from _statements(child)


def _module_files(folder: Path, name: str) -> list[Path]:
    """Gives the files under a folder that a dotted name, such as "a.b", may stand for."""
    parts = [part for part in name.split(".") if part]
    stem = os.path.join(folder, *parts)  # strings, as `Path` is slow for so many tries
    return [Path(file) for file in (f"{stem}.py", f"{stem}/__init__.py") if os.path.isfile(file)]


def _imported_files(path: Path, source: bytes, roots: Sequence[Path]) -> Iterator[Path]:
    """Yields the files under the `roots` that a file imports, anywhere in it."""
    for node in _statements(ast.parse(source)):
        if isinstance(node, ast.Import):
            folders = roots
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            # `level` counts the dots of a relative import.
            folders = [path.parents[node.level - 1]] if node.level else roots
            module = node.module or ""
            submodules = [f"{module}.{alias.name}" for alias in node.names]  # if they are modules
            names = [module, *submodules]
        else:
            continue
        for folder, name in product(folders, names):
            yield from _module_files(folder, name)


def _digest_with_imports(first: Path, read: Callable[[Path], _SourceFile]) -> bytes:
    """Hashes a file, and all the files that `read` leads to from it."""
    sources = {}
    waiting = [first]
    while waiting:
        path = waiting.pop()
        if path not in sources:
            file = read(path)
            sources[path] = file.source
            waiting += file.imported
    in_order = [sources[path] for path in sorted(sources)]
    return hashlib.sha256(b"\0".join(in_order)).digest()


@cache
def _read_our_file(path: Path) -> _SourceFile:
    source = path.read_bytes()
    imported = _imported_files(path, source, [PACKAGE.parent])
    return _SourceFile(source, [file for file in imported if file.is_relative_to(PACKAGE)])


@cache
def _our_module_digest(name: str) -> bytes:
    path = Path(str(sys.modules[name].__file__))
    return _digest_with_imports(path, _read_our_file)


def is_ours(code: Any) -> bool:
    """Says whether a class or function belongs to this package."""
    package, _, _ = code.__module__.partition(".")
    return bool(package == PACKAGE.name)


def _is_library(path: Path) -> bool:
    is_installed = "site-packages" in path.parts or "dist-packages" in path.parts
    return is_installed or path.is_relative_to(sysconfig.get_path("stdlib"))


def _import_of(path: Path) -> ModuleSpec | None:
    """Gives the spec of the module that was imported from a file, if there is one."""
    for module in list(sys.modules.values()):
        # A subclass may be a lazy module, which would import something if it were asked.
        if type(module) is ModuleType and vars(module).get("__file__") == str(path):
            return module.__spec__
    return None


def _stale_source(path: Path, source: bytes) -> bytes:
    """Gives the extra bytes to hash for a stale helper, and no bytes for any other.

    `source` is what the file holds now. It is compared with what it held when it was imported.
    """
    spec = _import_of(path)
    running = source
    earlier = _running_code.get(path)
    if spec is not None and earlier is not None:
        # If we read the file before Python imported it, assume that Python saw the same text.
        is_same_import = earlier.spec is None or earlier.spec is spec
        if is_same_import:
            running = earlier.source
    _running_code[path] = _RunningCode(spec, running)
    return b"" if running == source else running + b"stale"


def _top_package(file: Path) -> Path:
    """Gives the folder of the outermost package that has a file, or the file if it is in none."""
    top = file
    while (top.parent / "__init__.py").is_file():
        top = top.parent
    return top


def note_code(kind: Any) -> None:
    """Remembers a user's class or function by its file, and the project files that it imports.

    They are read now, as a later edit would not change the code that runs.
    """
    if is_ours(kind):
        return
    module = sys.modules.get(kind.__module__)
    file = Path(getattr(module, "__file__", None) or "").absolute()
    if file.suffix != ".py" or not file.is_file():  # a notebook: each definition counts as new
        _user_digests[kind] = uuid.uuid4().bytes
        return
    top = _top_package(file)
    search_path = [Path(entry).absolute() for entry in sys.path]
    project_folders = [folder for folder in search_path if not _is_library(folder)]
    roots = [top.parent, file.parent, *project_folders]

    def is_users(path: Path) -> bool:
        if PACKAGE in path.parents:
            return False
        return path.is_relative_to(top) or not _is_library(path)  # `top` may be installed too

    def read(path: Path) -> _SourceFile:
        source = path.read_bytes()
        helpers = [other for other in _imported_files(path, source, roots) if is_users(other)]
        if path != file:
            source += _stale_source(path, source)
        return _SourceFile(source, helpers)

    _user_digests[kind] = _digest_with_imports(file, read)


def code_digest(code: Any) -> bytes:
    """Gives the digest of a class or function. Those of other libraries are known by name alone."""
    name = str(code.__qualname__).encode()
    if code in _user_digests:  # it may call any of our code, so all of that counts too
        return name + _user_digests[code] + _our_module_digest(PACKAGE.name)
    if is_ours(code):
        return name + _our_module_digest(code.__module__)
    return name
