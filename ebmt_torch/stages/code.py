"""Digests of source code, so that the cache misses once code is edited."""

import ast
import hashlib
import os
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_noted: dict[Any, bytes] = {}
_first_read: dict[Path, tuple[object, bytes]] = {}  # a helper's import, and its source then


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """`ast.walk` would also visit every expression, which takes most of the time."""
    yield node
    for name in ("body", "orelse", "finalbody", "handlers", "cases"):
        for child in getattr(node, name, ()):
            yield from _statements(child)


def _imported_files(path: Path, source: bytes, roots: Sequence[Path]) -> Iterator[Path]:
    """Those under the `roots` that a file imports, anywhere in it."""
    for node in _statements(ast.parse(source)):
        if isinstance(node, ast.Import):
            bases = roots
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            bases = [path.parents[node.level - 1]] if node.level else roots
            module = node.module or ""
            names = [module, *(f"{module}.{alias.name}" for alias in node.names)]
        else:
            continue
        for base, name in product(bases, names):
            stem = os.path.join(base, *filter(None, name.split(".")))
            yield from map(Path, filter(os.path.isfile, (f"{stem}.py", f"{stem}/__init__.py")))


@cache
def _own_file(path: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes()
    found = _imported_files(path, source, [_PACKAGE.parent])
    return source, [each for each in found if each.is_relative_to(_PACKAGE)]


def _closure(first: Path, read: Callable[[Path], tuple[bytes, list[Path]]]) -> bytes:
    """`read` gives a file's source and the files to follow from it."""
    sources = {}
    waiting = [first]
    while waiting:
        if (path := waiting.pop()) not in sources:
            sources[path], imported = read(path)
            waiting += imported
    return hashlib.sha256(b"\0".join(sources[path] for path in sorted(sources))).digest()


@cache
def _own_module(name: str) -> bytes:
    return _closure(Path(str(sys.modules[name].__file__)), _own_file)


def is_ours(code: Any) -> bool:
    return bool(code.__module__.partition(".")[0] == _PACKAGE.name)


def _is_library(path: Path) -> bool:
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(installed) or path.is_relative_to(sysconfig.get_path("stdlib"))


def _running_instead(path: Path, source: bytes) -> bytes:
    """The older source of a helper, if it has been edited but not imported again."""
    modules = (x for x in list(sys.modules.values()) if type(x) is ModuleType)
    spec = next((x.__spec__ for x in modules if vars(x).get("__file__") == str(path)), None)
    before, older = _first_read.get(path, (None, source))
    # One that was read before its import is taken to have been imported as it was then.
    _first_read[path] = spec, (older if spec and (before or spec) is spec else source)
    return b"" if _first_read[path][1] == source else _first_read[path][1] + b"stale"


def note_code(kind: Any) -> None:
    """Remember a user's class or function by its file, and the project files that it imports.

    They are read now, as a later edit would not change the code that runs.
    """
    if is_ours(kind):
        return
    file = Path(getattr(sys.modules.get(kind.__module__), "__file__", None) or "").absolute()
    if file.suffix != ".py" or not file.is_file():  # a notebook: each definition counts as new
        _noted[kind] = uuid.uuid4().bytes
        return
    top = file
    while (top.parent / "__init__.py").is_file():
        top = top.parent
    folders = (Path(entry).absolute() for entry in sys.path)
    roots = [top.parent, file.parent, *(x for x in folders if not _is_library(x))]

    def read(path: Path) -> tuple[bytes, list[Path]]:
        source = path.read_bytes()
        found = (x for x in _imported_files(path, source, roots) if _PACKAGE not in x.parents)
        own = [x for x in found if x.is_relative_to(top) or not _is_library(x)]
        return source + (b"" if path == file else _running_instead(path, source)), own

    _noted[kind] = _closure(file, read)


def code_digest(code: Any) -> bytes:
    """For a class or function. Those of other libraries are known by name alone."""
    name = str(code.__qualname__).encode()
    if code in _noted:
        return name + _noted[code] + _own_module(_PACKAGE.name)
    return name + _own_module(code.__module__) if is_ours(code) else name
