"""The settings of a training run, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch

from ebmt_torch.io.data import Data, DataConfig
from ebmt_torch.io.files import cache_folder
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.registry import System
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.tuning import TuningConfig


@dataclass
class RunConfig:
    """The keys of `ebmt train` that `ebmt_torch.train` takes too, but for `model`."""

    data: DataConfig = field(default_factory=DataConfig)
    tuning: TuningConfig = field(default_factory=TuningConfig)
    encoding: str | None = None
    cache: bool = True
    cache_dir: str | None = None
    device: str = "auto"
    seed: int = 0


@dataclass(frozen=True)
class Run:
    data: Data
    stages: Stages
    device: torch.device
    tuning: TuningConfig
    seed: int = 0

    @staticmethod
    def of(config: RunConfig, given: Mapping[str, Corpus] | None = None) -> "Run":
        folder = cache_folder(config.cache_dir)
        data = Data(config.data, folder, config.encoding, given or {})
        stages = Stages(folder / "stages" if config.cache else None)
        return Run(data, stages, choose_device(config.device), config.tuning, config.seed)


@dataclass(frozen=True)
class Trained:
    model: System
    metric: str
    score: float  # higher is better
