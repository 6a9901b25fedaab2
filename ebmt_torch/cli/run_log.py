"""What a training run leaves beside its checkpoint: its config, its metrics and its curves."""

import importlib.util
import json
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ebmt_torch.io.settings import as_typed, plain
from ebmt_torch.io.writing import atomic_write_text

CONFIG = "config.yaml"
METRICS = "metrics.json"
SIGNS = {CONFIG: "cache_limit:", METRICS: "computed_stages"}  # a key that only our own file has


def config_text(config: Any) -> str:
    return OmegaConf.to_yaml(as_typed(plain(config)))


class RunLog:
    """Collects the curves of one training run, and writes its files at the end."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.start = folder, time.monotonic()
        self.curves: defaultdict[str, list[float]] = defaultdict(list)
        self._board: Any = None

    def record(self, curve: str, value: float) -> None:
        if not self.curves and importlib.util.find_spec("tensorboard"):
            from torch.utils.tensorboard import SummaryWriter

            name = time.strftime("%Y-%m-%d_%H-%M-%S")
            self._board = SummaryWriter(str(self.folder / "tensorboard" / name))
        if self._board:
            self._board.add_scalar(curve, value, len(self.curves[curve]))
        self.curves[curve].append(value)

    def finish(self, config: Any, metric: str, score: float, computed: list[str]) -> None:
        self.record("score", score)
        if self._board:
            self._board.close()
        metrics = {
            "metric": metric,
            "score": score,
            "seconds": round(time.monotonic() - self.start, 1),
            "computed_stages": computed,
            "curves": self.curves,
        }
        with atomic_write_text(self.folder / CONFIG) as stream:
            stream.write(config_text(config))
        with atomic_write_text(self.folder / METRICS) as stream:
            json.dump(metrics, stream, indent=2)
