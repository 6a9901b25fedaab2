"""`ebmt train`"""

import hashlib
import json
import logging
import os
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import MISSING

from ebmt_torch.checkpoint.folder import (
    MANIFEST,
    require_no_foreign_manifest,
    save,
)
from ebmt_torch.checkpoint.replacing import require_same_task, save_retrained
from ebmt_torch.cli.arguments import DATA_FILES
from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import CheckpointOptions
from ebmt_torch.cli.rerun import NOT_REPEATED, say_what_differs
from ebmt_torch.cli.sweeps import job_folder, print_report
from ebmt_torch.errors import require_choice
from ebmt_torch.evaluation.measures import TextMeasure
from ebmt_torch.experiments.provenance import file_hashes, machine, software
from ebmt_torch.experiments.records import (
    RunRecord,
    mark_unfinished,
    require_no_foreign_records,
    write_record,
)
from ebmt_torch.experiments.trackers import Curves, chosen_trackers
from ebmt_torch.io.outputs import require_writable
from ebmt_torch.io.settings import merged, plain
from ebmt_torch.neural.component import PretrainedNetwork
from ebmt_torch.ops.parallel import from_first_rank, is_first_rank
from ebmt_torch.progress import recorder
from ebmt_torch.stages.code import code_digest
from ebmt_torch.systems.registry import model_config
from ebmt_torch.training.run import Run, RunConfig, Trained
from ebmt_torch.training.train import train_system

logger = logging.getLogger(__name__)


@dataclass
class TrainOptions(RunConfig, CheckpointOptions):
    """The keys of `ebmt train`."""

    model: Any = MISSING
    overwrite: bool = False  # replace whatever model is there, and drop the pairs added to it
    distributed: bool = True  # under torchrun, share the work between the ranks
    rerun: str | None = None  # the folder of a run, whose config is the starting point
    trackers: list[str] | None = None  # of tensorboard, wandb and mlflow
    label: str | None = None  # the name of this run's row in a report
    # From an experiment, by label: the `model` settings of that row, and the `paper`'s figure.
    rows: dict[str, Any] = field(default_factory=dict)


def _opening_facts(config: TrainOptions, paper: Any) -> dict[str, Any]:
    """What is known of a run before it starts. With the same fingerprint, it would end the same."""
    files = file_hashes({f"data.{key}": getattr(config.data, key) for key in DATA_FILES})
    plugins = file_hashes({name: name for name in config.plugins})
    code = (
        code_digest(train_system)
        + code_digest(PretrainedNetwork)
        + json.dumps([files, plugins]).encode()
    )
    preset = HydraConfig.get().runtime.choices.get("model")
    if config.rerun and not preset and (earlier := RunRecord.of(Path(config.rerun).expanduser())):
        preset = earlier.facts["preset"]
    return {
        "preset": preset or config.model["name"],
        "paper": paper,
        "seed": config.seed,
        "directory": os.getcwd(),
        "files": files,
        **software(),
        "fingerprint": hashlib.sha256(code).hexdigest(),
        "config": {key: x for key, x in plain(config).items() if key != "rows"},
    }


def _test_facts(trained: Trained) -> dict[str, Any] | None:
    if (test := trained.test) is None:
        return None
    facts = {
        "measure": test.measure.title,
        "score": test.score,
        "signature": None,
        "language": None,
    }
    if isinstance(test.measure, TextMeasure):
        facts |= {"signature": test.measure.signature, "language": trained.model.text.target.tag}
    return facts


def _train(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> Trained:
    """One run, with its checkpoint and its record."""
    require_writable(folder)
    require_no_foreign_manifest(folder)
    require_no_foreign_records(folder)
    model, training, start = model_config(config.model), Run.of(config, folder), time.monotonic()
    if not config.overwrite:
        require_same_task(folder, model.name)
        training = replace(training, check_languages=partial(require_same_task, folder, model.name))
    trackers = chosen_trackers(config.trackers)
    with closing(Curves(trackers if is_first_rank() else (), folder, facts["config"])) as curves:
        token = recorder.set(curves.record)
        try:
            trained = train_system(model, training)
        finally:
            recorder.reset(token)
        curves.record("score", trained.score)
        if trained.test:
            curves.record("test/score", trained.test.score)
    if is_first_rank():
        (save if config.overwrite else save_retrained)(trained.model, folder)
        outcome = {
            "metric": trained.metric,
            "score": trained.score,
            "test": _test_facts(trained),
            "seconds": round(time.monotonic() - start, 1),
            **machine(training.device),
            "data": trained.facts,
            "computed_stages": training.stages.computed,
        }
        write_record(folder, outcome | facts | {"curves": curves.points}, trained.test)
        logger.info("Saved %s", folder)
    write_lines(None, [f"{trained.metric}: {trained.score:.2f}"])
    return trained


def _job(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> float:
    """One of several runs. It is skipped if it is done, and leaves a record even if it fails."""
    done = None if config.overwrite else from_first_rank(RunRecord.of(folder))
    is_whole = done and done.is_finished and (folder / MANIFEST).is_file()
    if (
        done
        and is_whole
        and _settings(done.facts) == _settings(facts)
        and done.facts["fingerprint"] == facts["fingerprint"]
    ):
        logger.info("%s is finished, and is skipped", folder)
        return float(done.facts["score"])
    if is_first_rank():
        mark_unfinished(folder, facts)
    try:
        return _train(config, folder, facts).score
    except Exception as error:
        if is_first_rank():
            with suppress(OSError):
                mark_unfinished(
                    folder, facts, str(error).partition("\n")[0] or type(error).__name__
                )
        raise


def _settings(facts: dict[str, Any]) -> dict[str, Any]:
    """Those that say what is trained, and not where it goes."""
    return {key: x for key, x in facts["config"].items() if key not in NOT_REPEATED}


def run(config: TrainOptions) -> float:
    """Returns the dev score, for a sweeper. Over folds, it is their mean."""
    if config.rows and config.label is not None:
        require_choice("label", config.label, config.rows)
    row = config.rows.get(config.label or "", {})
    config = replace(config, model=merged(config.model, row.get("model", {})))
    folder, hydra = Path(config.checkpoint).expanduser(), HydraConfig.get()
    facts, is_swept = _opening_facts(config, row.get("paper")), hydra.mode == RunMode.MULTIRUN
    if config.rerun:
        say_what_differs(Path(config.rerun).expanduser(), facts)
    if is_swept:
        own = job_folder(folder, hydra.job.num, _settings(facts)) if is_first_rank() else folder
        folder = from_first_rank(own)
    if not config.data.folds or config.data.fold is not None:
        return _job(config, folder, facts) if is_swept else _train(config, folder, facts).score
    scores = []
    for fold in range(config.data.folds):
        of_fold = replace(config, data=replace(config.data, fold=fold))
        own_facts = merged(facts, {"config": {"data": {"fold": fold}}})
        scores.append(_job(of_fold, folder / f"fold-{fold}", own_facts))
    if not is_swept and is_first_rank():
        print_report(folder)
    return sum(scores) / len(scores)
