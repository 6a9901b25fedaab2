"""The settings of a training run, and what it gives.

`Run.of` turns a `RunConfig`, the user's settings, into a `Run`, which every training function is
given. A *stage* is a step of training whose result is cached under a *key*, a hash of its code and
inputs. The *measure* is the score to tune for and report, such as BLEU. A *sweep* trains once for
each of several settings.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.evaluation.measures import OWN_MEASURES, MeasureConfig
from ebmt_torch.evaluation.results import Results
from ebmt_torch.io.data import Data, DataConfig
from ebmt_torch.io.outputs import require_writable
from ebmt_torch.ops.budget import GIGABYTE, Budget
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.paths import cache_folder
from ebmt_torch.stages.cache import Stages
from ebmt_torch.stages.code import code_digest
from ebmt_torch.stages.store import STAGES
from ebmt_torch.systems.registry import System
from ebmt_torch.training.tuning import TuningConfig


@dataclass
class RunConfig:
    """The keys of `ebmt train` that `ebmt_torch.train` takes too, but for `model`."""

    data: DataConfig = field(default_factory=DataConfig)
    tuning: TuningConfig = field(default_factory=TuningConfig)
    measure: MeasureConfig = field(default_factory=MeasureConfig)
    encoding: str | None = None  # of the data files; by default it is detected
    cache: bool = True  # keep each stage of training, and reuse it
    cache_dir: str | None = None  # by default ~/.cache/ebmt-torch
    cache_limit: float = 20.0  # gigabytes that the cache is shrunk to after a run
    memory: float = 12.0  # gigabytes for all the processes of a run together; it changes no result
    device: str = "auto"  # `cpu`, `cuda`, or `auto` for CUDA if it is present
    seed: int = 0  # of networks, training by gradient and your own components

    def __post_init__(self) -> None:
        require_at_least(0, cache_limit=self.cache_limit, memory=self.memory)


@dataclass(frozen=True)
class Run:
    """All that training needs besides the model's own config."""

    data: Data
    stages: Stages  # runs each step of training, or loads it from the cache
    device: torch.device
    tuning: TuningConfig
    seed: int = 0
    budget: Budget = field(default_factory=Budget)  # the memory, and a folder for temporary files
    output: Path | None = None  # where a checkpoint will go
    measure: MeasureConfig = field(default_factory=MeasureConfig)
    # Called with the corpus's two languages, before any training. It may refuse them.
    check_languages: Callable[[tuple[str, str]], None] = lambda _: None

    @property
    def measure_key(self) -> tuple[Any, ...]:
        """What stands for the measure in a stage's key: its settings, and a user's own code."""
        function = OWN_MEASURES.get(self.measure.name)
        digest = None if function is None else code_digest(function)
        return (self.measure, digest)

    @staticmethod
    def of(config: RunConfig, output: Path | None = None) -> "Run":
        """Sets up the cache, the data and the device as the config says."""
        folder = cache_folder(config.cache_dir)
        if config.cache:
            try:
                require_writable(folder / STAGES)
            except EbmtError as error:
                raise EbmtError(f"{error}; give another cache_dir, or cache=false") from None
        stage_folder = folder / STAGES if config.cache else None
        stages = Stages(stage_folder, config.cache_limit * GIGABYTE)
        # The system's temporary folder is often small, or is itself memory.
        scratch = folder if config.cache or config.cache_dir else None
        budget = Budget(config.memory, scratch)
        data = Data(config.data, folder, config.encoding)
        device = choose_device(config.device)
        return Run(data, stages, device, config.tuning, config.seed, budget, output, config.measure)


@dataclass(frozen=True)
class Trained:
    """A trained model, and the score that a sweep maximises."""

    model: System
    metric: str  # what the score is, such as "dev BLEU"
    score: float  # higher is better; NaN if there was no dev set
    test: Results | None = None
    facts: dict[str, Any] = field(default_factory=dict)  # about the data, for the run's record

    @property
    def has_score(self) -> bool:
        return not math.isnan(self.score)

    @property
    def verdict(self) -> str:
        """The score in words, for the last line of a run's log."""
        if not self.has_score:
            return "no dev score, as there is no dev set"
        return f"{self.metric}: {self.score:.2f}"
