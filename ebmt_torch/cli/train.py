"""`ebmt train`"""

import logging
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import MISSING

from ebmt_torch.cli.options import DataOptions
from ebmt_torch.errors import EbmtError
from ebmt_torch.systems.registry import choose_device
from ebmt_torch.training.checkpoint import save
from ebmt_torch.training.stages import Stages
from ebmt_torch.training.train import Trainer
from ebmt_torch.training.tuning import TuningConfig

logger = logging.getLogger(__name__)


@dataclass
class Config(DataOptions):
    model: Any = MISSING
    tuning: TuningConfig = field(default_factory=TuningConfig)
    cache: bool = True
    seed: int = 0


def _check_writable(folder: Path) -> None:
    """Fail before training, not after it."""
    existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise EbmtError(f"cannot write the checkpoint {folder}: {error.strerror}") from None


def run(config: Config) -> float:
    folder, hydra = Path(config.checkpoint).expanduser(), HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        folder /= str(hydra.job.num)
    _check_writable(folder)
    torch.manual_seed(config.seed)
    data = config.open_data()
    stages = Stages(data.cache_dir / "stages" if config.cache else None)
    trained = Trainer(data, stages, choose_device(config.device), config.tuning).train(config.model)
    save(trained.model, folder)
    logger.info("Saved %s", folder)
    print(f"{trained.metric}: {trained.score:.2f}")
    return trained.score
