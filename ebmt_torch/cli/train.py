"""`ebmt train`"""

import logging
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import MISSING, DictConfig

from ebmt_torch.checkpoint.folder import require_no_foreign, require_no_foreign_manifest, save
from ebmt_torch.checkpoint.replacing import require_same_task, save_retrained
from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import CheckpointOptions
from ebmt_torch.cli.run_log import CONFIG, SIGNS, RunLog, config_text
from ebmt_torch.io.outputs import require_writable
from ebmt_torch.ops.parallel import is_first_rank
from ebmt_torch.progress import recorder
from ebmt_torch.systems.registry import model_config
from ebmt_torch.training.run import Run, RunConfig
from ebmt_torch.training.train import train_system

logger = logging.getLogger(__name__)


@dataclass
class TrainOptions(RunConfig, CheckpointOptions):
    """The keys of `ebmt train`."""

    model: Any = MISSING
    overwrite: bool = False  # replace whatever model is there, and drop the pairs added to it
    distributed: bool = True  # under torchrun, share the work between the ranks


class MakeSweepFolder(Callback):
    """Makes the folder of a sweep before Optuna opens its study there, as SQLite would not."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        Path(config.checkpoint).mkdir(parents=True, exist_ok=True)


def _check_folder(folder: Path) -> None:
    require_writable(folder)
    require_no_foreign_manifest(folder)
    for name, sign in SIGNS.items():
        require_no_foreign(folder / name, sign)


def _job_folder(sweep: Path, job: int, config: TrainOptions) -> Path:
    """A resumed sweep numbers its jobs from 0 again, and must not overwrite other settings."""
    text = config_text(config)
    folders = (sweep / (f"{job}.{number}" if number else str(job)) for number in count())
    return next(
        x for x in folders if not (x / CONFIG).exists() or (x / CONFIG).read_text("utf-8") == text
    )


def run(config: TrainOptions) -> float:
    folder, hydra = Path(config.checkpoint).expanduser(), HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        folder = _job_folder(folder, hydra.job.num, config)
    _check_folder(folder)
    model, training, log = model_config(config.model), Run.of(config, folder), RunLog(folder)
    if not config.overwrite:
        require_same_task(folder, model.name)
        training = replace(training, check_languages=partial(require_same_task, folder, model.name))
    token = recorder.set(log.record if is_first_rank() else None)
    try:
        trained = train_system(model, training)
    finally:
        recorder.reset(token)
    if is_first_rank():
        (save if config.overwrite else save_retrained)(trained.model, folder)
        log.finish(config, trained.metric, trained.score, training.stages.computed)
        logger.info("Saved %s", folder)
    write_lines(None, [f"{trained.metric}: {trained.score:.2f}"])
    return trained.score
