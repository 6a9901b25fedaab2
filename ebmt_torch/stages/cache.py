"""Running the stages of training, or loading what they gave before.

A *stage* is a step of training that fills in one module, its *result*. Its *key* is a hash of its
code and inputs. The result's `state_dict` is saved under that key, and a later run with that key
loads it instead. A *rank* is one process of a distributed run, and only the first rank writes.

For example, `stages.run("links", links, link, aligner, bitext)` hashes the code of the function
`link` and the three modules, and looks for the `CacheEntry` (a pair of files) named `links-KEY`. If
that is missing, it calls `link()`, which fills in `links`, and saves the result. From then on,
`links` counts in other stages' keys as that KEY. So a new aligner gives a new key to this stage and
to all that use its result, while the tokenised `bitext` still comes from the cache.

`in_all_processes(x)` waits for all ranks, and says whether x is true on each.
"""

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
from ebmt_torch.ops.parallel import in_all_processes, is_first_process
from ebmt_torch.progress import record
from ebmt_torch.stages.keys import stage_key
from ebmt_torch.stages.store import CacheEntry, shrink

logger = logging.getLogger(__name__)

_LEAST_MAPPED = 1 << 22  # bytes; a smaller buffer is copied out of the file


def _load_mapped(result: nn.Module, state: dict[str, Any]) -> None:
    """Loads a state that is mapped from a file, leaving its large buffers in the file.

    The operating system can then drop their pages whenever it needs the memory.
    """
    for name, buffer in result.named_buffers():
        saved = state.get(name)
        if saved is not None and buffer.device.type == "cpu" and saved.nbytes >= _LEAST_MAPPED:
            buffer.data = saved
            state[name] = buffer  # so that `load_state_dict` copies it onto itself, which is free
    result.load_state_dict(state)


class Stages:
    """Runs each step of training, or loads its result from the cache.

    With no folder, nothing is cached. `computed` lists the stages that had to run.
    """

    def __init__(self, folder: Path | None = None, limit: float = math.inf) -> None:
        self.folder = folder
        self.limit = limit  # in bytes; the entries of this run may exceed it
        self._used: set[CacheEntry] = set()
        self.computed: list[str] = []
        self.saved_seconds = 0.0  # how much longer the run would be with an empty cache
        # A running stage may save its progress here, and resume from it if the run is killed.
        self.snapshots: CacheEntry | None = None
        # The key of the stage that last changed each module. Later keys hash it, not the tensors.
        self._makers: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()

    def fit(self, name: str, module: nn.Module, *inputs: Any) -> None:
        """Runs `module.fit(*inputs)` as a stage.

        The inputs must not come from computed floats, whose last bits may differ between runs.
        """
        fit: Any = module.fit
        self.run(name, module, lambda: fit(*inputs), *inputs)

    def run(self, name: str, result: nn.Module, action: Callable[[], object], *inputs: Any) -> None:
        """Calls `action` to fill in `result`, or loads `result` from the cache.

        `action` may change only `result`, and may depend only on that and on the `inputs`.
        """
        if self.folder is None:
            self._compute(name, action)
            return
        key = stage_key(action, (result, *inputs), self._makers)
        entry = CacheEntry(self.folder / f"{name.replace(' ', '-')}-{key}")
        is_first_use = entry not in self._used
        self._used.add(entry)
        start = time.perf_counter()
        # A parallel job waits at the lock, and then finds the result.
        lock = locked(entry.path) if is_first_process() else nullcontext()
        with lock:
            in_all_processes(True)  # the other ranks wait here until the first has the lock
            state = entry.read()
            if in_all_processes(state is not None):
                logger.info("%s: cached", name)
                if is_first_use:
                    loading_seconds = time.perf_counter() - start
                    self.saved_seconds += entry.seconds - loading_seconds
            else:
                state = self._compute_into(entry, name, result, action)
            if state is not None:
                _load_mapped(result, state)
        for module in result.modules():
            self._makers[module] = key

    def trim(self) -> None:
        """Shrinks the cache to its limit. Call it last, when the run's own entries are known."""
        if self.folder and is_first_process():
            shrink(self.folder, self.limit, self._used)

    def _compute_into(
        self, entry: CacheEntry, name: str, result: nn.Module, action: Callable[[], object]
    ) -> dict[str, Any] | None:
        """Runs a stage and saves its result. Gives the state as mapped from that file, if any."""
        snapshots = CacheEntry(entry.path.with_name(f"unfinished-{entry.path.name}"))
        outer_snapshots = self.snapshots  # those of a stage that this one runs within
        self.snapshots = snapshots
        try:
            seconds = self._compute(name, action)
        finally:
            self.snapshots = outer_snapshots
        is_written = True
        if is_first_process():
            is_written = self._write(entry, result, seconds)
        is_written = in_all_processes(is_written)
        if is_first_process() and snapshots.size:
            snapshots.remove()
        if not is_written:
            return None
        return entry.read(verify=not is_first_process())  # the writer need not check its own file

    def _write(self, entry: CacheEntry, result: nn.Module, seconds: float) -> bool:
        """Saves a result, and says whether that worked."""
        try:
            entry.write(result.state_dict(), seconds)
        except OSError as error:
            logger.warning("%s; training goes on without caching this stage", error)
            return False
        return True

    def _compute(self, name: str, action: Callable[[], object]) -> float:
        """Runs a stage. Gives the seconds that it would take if no stage within it were cached."""
        start = time.perf_counter()
        saved_before = self.saved_seconds
        action()
        self.computed.append(name)
        seconds = time.perf_counter() - start
        logger.info("%s: %.1f s", name, seconds)
        record(f"seconds/{name}", seconds)
        return max(seconds + self.saved_seconds - saved_before, 0.0)
