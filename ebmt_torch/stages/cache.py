"""Running the stages of training, or loading what they gave before."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from ebmt_torch.io.writing import locked
from ebmt_torch.ops.parallel import is_first_rank, on_all_ranks
from ebmt_torch.progress import record
from ebmt_torch.stages.keys import stage_key
from ebmt_torch.stages.store import CacheEntry, shrink

logger = logging.getLogger(__name__)


_LEAST_MAPPED = 1 << 22  # bytes


def _adopt(result: nn.Module, state: dict[str, Any]) -> None:
    """Large buffers take their place in the file, which the system can page out."""
    for name, buffer in result.named_buffers():
        saved = state.get(name)
        if saved is not None and buffer.device.type == "cpu" and saved.nbytes >= _LEAST_MAPPED:
            # copying a tensor onto itself does nothing
            buffer.data = saved
            state[name] = buffer
    result.load_state_dict(state)


class Stages:
    """Runs each step of training, or loads its result from the cache.

    With no folder, nothing is cached. `computed` lists the stages that had to run.
    """

    def __init__(self, folder: Path | None = None, limit: float = math.inf) -> None:
        # in bytes; the entries of this run may exceed it
        self.folder = folder
        self.limit = limit
        self._used: set[CacheEntry] = set()
        self.computed: list[str] = []
        self.saved_seconds = 0.0  # how much longer the run would be with an empty cache
        # While a cached stage runs: where it may keep its state, to go on from after a kill.
        self.snapshots: CacheEntry | None = None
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
        entry = CacheEntry(self.folder / f"{name.replace(' ', '-')}-{key}")
        is_new = entry not in self._used
        self._used.add(entry)
        start = time.perf_counter()
        # A parallel job waits at the lock, and then finds the result. Ranks wait for the first.
        with locked(entry.path) if is_first_rank() else nullcontext():
            on_all_ranks(True)
            saved = entry.read()
            if on_all_ranks(saved is not None):
                logger.info("%s: cached", name)
                if is_new:
                    self.saved_seconds += entry.seconds - (time.perf_counter() - start)
            else:
                self.snapshots = own = CacheEntry(self.folder / f"unfinished-{entry.path.name}")
                seconds = self._compute(name, action)
                is_written = not is_first_rank() or self._write(entry, result, seconds)
                is_written = on_all_ranks(is_written)
                if is_first_rank() and own.size:
                    own.remove()
                saved = entry.read(verify=not is_first_rank()) if is_written else None
            if saved is not None:
                _adopt(result, saved)
        self._makers.update(dict.fromkeys(result.modules(), key))

    def trim(self) -> None:
        """Only once a run ends is it known which entries it had no use for."""
        if self.folder and is_first_rank():
            shrink(self.folder, self.limit, self._used)

    def _write(self, entry: CacheEntry, result: nn.Module, seconds: float) -> bool:
        try:
            entry.write(result.state_dict(), seconds)
        except OSError as error:
            logger.warning("%s; training goes on without caching this stage", error)
            return False
        return True

    def _compute(self, name: str, action: Callable[[], object]) -> float:
        """Gives the seconds that it would take if the stages within it were not cached either."""
        start = time.perf_counter()
        saved_before = self.saved_seconds
        action()
        self.computed.append(name)
        seconds = time.perf_counter() - start
        logger.info("%s: %.1f s", name, seconds)
        record(f"seconds/{name}", seconds)
        return max(seconds + self.saved_seconds - saved_before, 0.0)
