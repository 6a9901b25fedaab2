"""Sending a run's curves and scores to TensorBoard, Weights & Biases or MLflow.

A *curve* is a named series of numbers, such as the loss of each epoch. Each service is optional,
and is imported only when it is used.
"""

import importlib.util
import logging
import os
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.io.settings import flattened

logger = logging.getLogger(__name__)

_PROJECT = "ebmt-torch"  # unless the tracker's own environment variable names another
_UNSAFE_CHARACTER = re.compile(r"[^\w/ .-]")  # such as the + of chrF++, which MLflow refuses


class Tracker(Protocol):
    """One service. It is made from a run's folder and its flat settings."""

    def log(self, curve: str, value: float, step: int) -> None: ...

    def finish(self, error: BaseException | None) -> None: ...


class _TensorBoard:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._settings = settings
        self._scores: dict[str, float] = {}
        self._writer = SummaryWriter(folder / "tensorboard" / time.strftime("%Y-%m-%d_%H-%M-%S"))

    def log(self, curve: str, value: float, step: int) -> None:
        self._writer.add_scalar(curve, value, step)
        if curve.endswith("score"):
            self._scores[f"hparams/{curve}"] = value

    def finish(self, error: BaseException | None) -> None:
        self._writer.add_hparams(self._settings, self._scores, run_name=".")
        self._writer.close()


class _WeightsAndBiases:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        import wandb

        project = os.environ.get("WANDB_PROJECT", _PROJECT)
        self._run = wandb.init(project=project, name=str(folder), dir=folder, config=settings)

    def log(self, curve: str, value: float, step: int) -> None:
        self._run.log({curve: value})  # it has one step for all curves, which must not go back

    def finish(self, error: BaseException | None) -> None:
        self._run.finish(exit_code=0 if error is None else 1)


class _MlFlow:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self._mlflow = importlib.import_module("mlflow")
        if "MLFLOW_EXPERIMENT_NAME" not in os.environ and "MLFLOW_EXPERIMENT_ID" not in os.environ:
            self._mlflow.set_experiment(_PROJECT)
        self._mlflow.start_run(run_name=str(folder))
        self._mlflow.log_params(settings)

    def log(self, curve: str, value: float, step: int) -> None:
        self._mlflow.log_metric(curve, value, step)

    def finish(self, error: BaseException | None) -> None:
        if error is None:
            self._mlflow.end_run("FINISHED")
        elif isinstance(error, Exception):
            self._mlflow.end_run("FAILED")
        else:  # as by Ctrl-C
            self._mlflow.end_run("KILLED")


TRACKERS: dict[str, Callable[[Path, dict[str, Any]], Tracker]] = {
    "tensorboard": _TensorBoard,
    "wandb": _WeightsAndBiases,
    "mlflow": _MlFlow,
}


def chosen_trackers(names: Sequence[str] | None) -> Sequence[str]:
    """The trackers to use, once they are checked. By default it is TensorBoard, if installed."""
    if names is None:
        return ["tensorboard"] if importlib.util.find_spec("tensorboard") else []
    for name in names:
        require_choice("trackers", name, TRACKERS)
        if not importlib.util.find_spec(name):
            raise EbmtError(f"trackers=[{name}] needs `pip install 'ebmt-torch[{name}]'`")
    return names


class Curves:
    """Keeps every point of a run, and hands it to the trackers. Those start at the first point.

    Use it in a `with` block, whose end tells the trackers how the run has ended.
    """

    def __init__(self, names: Sequence[str], folder: Path, config: Mapping[str, Any]) -> None:
        self.points: defaultdict[str, list[float]] = defaultdict(list)
        self._working = list(names)  # the trackers that have not failed
        self._folder = folder
        self._settings = {
            key: value if isinstance(value, int | float) else str(value)
            for key, value in flattened(config).items()
        }
        self._trackers: dict[str, Tracker] = {}

    @contextmanager
    def _tolerating_failure(self, name: str) -> Iterator[None]:
        """Drop a tracker that fails. The loss of its server or its disk must not cost the model."""
        try:
            yield
        except Exception as error:
            logger.warning("The tracker %s has failed; the run goes on without it: %s", name, error)
            self._working = [other for other in self._working if other != name]

    def record(self, curve: str, value: float) -> None:
        """Add the next point of a curve."""
        safe_name = _UNSAFE_CHARACTER.sub("_", curve)
        step = len(self.points[curve])
        for name in self._working:
            with self._tolerating_failure(name):
                if name not in self._trackers:
                    self._folder.mkdir(parents=True, exist_ok=True)
                    self._trackers[name] = TRACKERS[name](self._folder, self._settings)
                self._trackers[name].log(safe_name, value, step)
        self.points[curve].append(value)

    def __enter__(self) -> "Curves":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        for name, tracker in self._trackers.items():
            with self._tolerating_failure(name):
                tracker.finish(error)
