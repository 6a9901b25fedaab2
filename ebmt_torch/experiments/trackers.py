"""Sending a run's curves and scores to TensorBoard, Weights & Biases or MLflow, by accelerate."""

import importlib.util
import logging
import os
import re
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.io.settings import flattened

logger = logging.getLogger(__name__)

TRACKERS = "tensorboard", "wandb", "mlflow"
_PROJECT = "ebmt-torch"  # unless the tracker's own environment variable names another


def _is_installed(name: str) -> bool:
    return all(map(importlib.util.find_spec, ("accelerate", name)))


def chosen_trackers(names: Sequence[str] | None) -> Sequence[str]:
    """By default TensorBoard, if it is there."""
    for name in names or ():
        require_choice("trackers", name, TRACKERS)
        if not _is_installed(name):
            raise EbmtError(f"trackers=[{name}] needs `pip install 'ebmt-torch[{name}]'`")
    return ["tensorboard"] * _is_installed("tensorboard") if names is None else names


def _started(name: str, folder: Path, config: Mapping[str, Any]) -> Any:
    from accelerate import tracking

    folder.mkdir(parents=True, exist_ok=True)
    if name == "tensorboard":
        tracker = tracking.TensorBoardTracker(time.strftime("%Y-%m-%d_%H-%M-%S"), folder / name)
    elif name == "wandb":
        project = os.environ.get("WANDB_PROJECT", _PROJECT)
        tracker = tracking.WandBTracker(project, name=str(folder), dir=folder)
    else:
        tracker = tracking.MLflowTracker(_PROJECT, run_name=str(folder))
    tracker.main_process_only = False  # we choose the rank that writes
    tracker.start()
    settings = flattened(config).items()
    tracker.store_init_configuration(
        {k: x if isinstance(x, int | float) else str(x) for k, x in settings}
    )
    return tracker


@contextmanager
def _harmless(name: str, failed: set[str]) -> Iterator[None]:
    """A tracker that loses its server or its disk must not cost the model."""
    from accelerate import PartialState

    try:
        PartialState()  # its loggers need one, and that of a network's training ends with it
        yield
    except Exception as error:
        logger.warning("The tracker %s has failed, and the run goes on without it: %s", name, error)
        failed.add(name)


class Curves:
    """Keeps every point of a run, and hands it to the trackers. Those start at the first point."""

    def __init__(self, names: Sequence[str], folder: Path, config: Mapping[str, Any]) -> None:
        self.points: defaultdict[str, list[float]] = defaultdict(list)
        self._names, self._start = names, partial(_started, folder=folder, config=config)
        self._trackers: dict[str, Any] = {}
        self._failed: set[str] = set()

    def record(self, curve: str, value: float) -> None:
        for name in [x for x in self._names if x not in self._failed]:
            with _harmless(name, self._failed):
                if name not in self._trackers:
                    self._trackers[name] = self._start(name)
                # Weights & Biases has one step for all curves, and drops a point that goes back.
                step = None if name == "wandb" else len(self.points[curve])
                self._trackers[name].log({re.sub(r"[^\w/ .-]", "_", curve): value}, step=step)
        self.points[curve].append(value)

    def close(self) -> None:
        for name, tracker in self._trackers.items():
            with _harmless(name, self._failed):
                tracker.finish()
