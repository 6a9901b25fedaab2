"""Digests of source code, so that the cache misses once code is edited."""

import ast
import hashlib
import sys
import uuid
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_noted: dict[type, bytes] = {}


def _imported_files(path: Path, source: bytes, root: Path) -> Iterator[Path]:
    """Those under `root` that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            base, names = root, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base, module = path.parents[node.level - 1] if node.level else root, node.module or ""
            names = [module, *(f"{module}.{alias.name}" for alias in node.names)]
        else:
            continue
        for name in names:
            stem = base.joinpath(*name.split("."))
            yield from filter(Path.is_file, (Path(f"{stem}.py"), stem / "__init__.py"))


@cache
def _own_file(path: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes()
    found = _imported_files(path, source, _PACKAGE.parent)
    return source, [each for each in found if each.is_relative_to(_PACKAGE)]


def _closure(first: Path, read: Callable[[Path], tuple[bytes, list[Path]]]) -> bytes:
    """`read` gives a file's source and the files to follow from it."""
    sources, waiting = {}, [first]
    while waiting:
        if (path := waiting.pop()) not in sources:
            sources[path], imported = read(path)
            waiting += imported
    return hashlib.sha256(b"\0".join(sources[path] for path in sorted(sources))).digest()


@cache
def _own_module(name: str) -> bytes:
    return _closure(Path(str(sys.modules[name].__file__)), _own_file)


def _is_ours(code: Any) -> bool:
    return bool(code.__module__.partition(".")[0] == _PACKAGE.name)


def note_code(kind: type) -> None:
    """Remember a user's class by its file, and the files of its project that this imports.

    They are read now, as a later edit would not change the code that runs.
    """
    if _is_ours(kind):
        return
    file = Path(getattr(sys.modules.get(kind.__module__), "__file__", None) or "").absolute()
    if file.suffix != ".py" or not file.is_file():  # a notebook: each definition counts as new
        _noted[kind] = uuid.uuid4().bytes
        return
    top = file
    while (top.parent / "__init__.py").is_file():
        top = top.parent
    project = top if top.parent.name in ("site-packages", "dist-packages") else top.parent

    def read(path: Path) -> tuple[bytes, list[Path]]:
        source = path.read_bytes()
        found = _imported_files(path, source, top.parent)
        return source, [x for x in found if x.is_relative_to(project) and _PACKAGE not in x.parents]

    _noted[kind] = _closure(file, read)


def code_digest(code: Any) -> bytes:
    """For a class or function. Those of other libraries are known by name alone."""
    name = str(code.__qualname__).encode()
    if code in _noted:
        return name + _noted[code] + _own_module(_PACKAGE.name)
    return name + _own_module(code.__module__) if _is_ours(code) else name
