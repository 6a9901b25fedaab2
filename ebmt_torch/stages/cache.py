"""Running the stages of training, or loading what they gave before."""

import hashlib
import logging
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from ebmt_torch.io.tensors import deserialize, serialize
from ebmt_torch.io.writing import atomic_write, locked
from ebmt_torch.ops.parallel import from_first_rank, is_first_rank
from ebmt_torch.progress import record
from ebmt_torch.stages.keys import stage_key

logger = logging.getLogger(__name__)

_CHECKSUM_BYTES = 32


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
        self._makers: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()

    def fit(self, name: str, module: nn.Module, *inputs: Any) -> None:
        """`module.fit(*inputs)` as a stage. Its inputs must not come from computed floats."""
        fit: Any = module.fit
        self.run(name, module, lambda: fit(*inputs), *inputs)

    def run(self, name: str, result: nn.Module, action: Callable[[], object], *inputs: Any) -> None:
        """Call `action`, or load `result`. It may change only that, and read only the `inputs`."""
        if self.folder is None:
            self._compute(name, action)
            return
        key = stage_key(action, (result, *inputs), self._makers)
        path = self.folder / f"{name.replace(' ', '-')}-{key}"
        # A parallel job waits at the lock, and then finds the result. Other ranks ask the first.
        with locked(path) if is_first_rank() else nullcontext():
            if saved := from_first_rank(_read(path) if is_first_rank() else None):
                result.load_state_dict(deserialize(saved))
                logger.info("%s: cached", name)
            else:
                self._compute(name, action)
                if is_first_rank():
                    _write(path, serialize(result.state_dict()))
        self._makers.update(dict.fromkeys(result.modules(), key))

    def derive(self, result: nn.Module, action: Callable[[], object], *inputs: Any) -> None:
        """Like `run`, for a result that is as quick to compute as to load."""
        key = stage_key(action, (result, *inputs), self._makers) if self.folder else ""
        action()
        self._makers.update(dict.fromkeys(result.modules(), key))

    def _compute(self, name: str, action: Callable[[], object]) -> None:
        start = time.perf_counter()
        action()
        self.computed.append(name)
        seconds = time.perf_counter() - start
        logger.info("%s: %.1f s", name, seconds)
        record(f"seconds/{name}", seconds)
