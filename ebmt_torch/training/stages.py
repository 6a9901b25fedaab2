"""Training stages, cached by the content of their inputs and of the code that runs them."""

import dataclasses
import hashlib
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ebmt_torch.ops.parallel import from_first_rank, is_first_rank
from ebmt_torch.progress import record
from ebmt_torch.text.writing import atomic_write, locked
from ebmt_torch.training.tensors import restore, serialize

logger = logging.getLogger(__name__)

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^\s*from (ebmt_torch[\w.]*) import", re.MULTILINE)
_CHECKSUM_BYTES = 32


@cache
def _code(*modules: str) -> bytes:
    """A digest of the modules' source and of all that they import from this package."""
    sources: dict[str, bytes] = {}
    waiting = list(modules)
    while waiting:
        path = _ROOT / ((name := waiting.pop()).replace(".", "/") + ".py")
        if name not in sources and path.exists():
            sources[name] = path.read_bytes()
            waiting += [found.decode() for found in _IMPORT.findall(sources[name])]
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).digest()


def _content(value: Any) -> Iterator[bytes]:
    if isinstance(value, Tensor):
        yield f"{value.dtype}{value.shape}".encode()
        yield value.detach().cpu().numpy().tobytes()
    elif isinstance(value, nn.Module):
        yield _code(type(value).__module__)
        yield from _content((getattr(value, "config", None), value.state_dict()))
    elif dataclasses.is_dataclass(value):
        fields = (each.name for each in dataclasses.fields(value) if each.compare)
        yield from _content({name: getattr(value, name) for name in fields})
    elif isinstance(value, Mapping):
        yield from _content(tuple(value.items()))
    elif isinstance(value, tuple):
        for part in value:
            yield from _content(part)
    else:
        yield repr(value).encode(errors="backslashreplace")


def _key(action: Callable[..., object], inputs: tuple[Any, ...]) -> str:
    digest = hashlib.sha256(_code(action.__module__) + action.__qualname__.encode())
    for part in _content(inputs):
        digest.update(len(part).to_bytes(8, "little"))
        digest.update(part)
    return digest.hexdigest()[:24]


def _read(path: Path) -> bytes | None:
    if not path.exists():
        return None
    with path.open("rb") as stream:
        checksum, data = stream.read(_CHECKSUM_BYTES), stream.read()
    return data if hashlib.sha256(data).digest() == checksum else None


def _write(path: Path, data: bytes) -> None:
    try:
        with atomic_write(path) as stream:
            stream.writelines((hashlib.sha256(data).digest(), data))
    except OSError as error:
        logger.warning("%s; training goes on without caching this stage", error)


class Stages:
    """With no folder, nothing is cached. `computed` lists the stages that had to run."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.computed: list[str] = []

    def fit(self, name: str, module: nn.Module, *inputs: Any) -> None:
        """Call `module.fit(*inputs)`, or load what that gave before."""
        self.run(name, module, type(module).fit, module, *inputs)  # type: ignore[attr-defined]

    def run(
        self, name: str, result: nn.Module, action: Callable[..., object], *inputs: Any
    ) -> None:
        """Call `action(*inputs)`, which must only change `result`, or load `result`."""
        if self.folder is None:
            self._compute(name, action, inputs)
            return
        path = self.folder / f"{name.replace(' ', '-')}-{_key(action, inputs)}"
        # A parallel job waits at the lock, and then finds the result. Other ranks ask the first.
        with locked(path) if is_first_rank() else nullcontext():
            if saved := from_first_rank(_read(path) if is_first_rank() else None):
                restore(result, saved)
                logger.info("%s: cached", name)
                return
            self._compute(name, action, inputs)
            if is_first_rank():
                _write(path, serialize(result))

    def _compute(self, name: str, action: Callable[..., object], inputs: tuple[Any, ...]) -> None:
        start = time.perf_counter()
        action(*inputs)
        self.computed.append(name)
        seconds = time.perf_counter() - start
        logger.info("%s: %.1f s", name, seconds)
        record(f"seconds/{name}", seconds)
