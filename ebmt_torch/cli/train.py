"""`ebmt train`: train a model, and save it with a record of the run.

One command may make several runs: the jobs of a sweep, or the folds of a cross-validation. A run's
*facts* are what its metrics.json will hold. Their *fingerprint* is a hash of all that decides the
result, by which a job that is already done is skipped. Under torchrun, each process (a *rank*) runs
this file, and only the first one writes.
"""

import logging
import math
import os
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import MISSING

from ebmt_torch.checkpoint.folder import MANIFEST, require_no_foreign_manifest, write_checkpoint
from ebmt_torch.checkpoint.replacing import require_same_task, save_retrained
from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import CheckpointOptions
from ebmt_torch.cli.rerun import NOT_REPEATED, say_what_differs
from ebmt_torch.cli.sweeps import job_folder, print_report
from ebmt_torch.errors import require_choice
from ebmt_torch.evaluation.measures import TextMeasure
from ebmt_torch.experiments.contents import (
    file_contents,
    listed_components,
    other_contents,
    pretrained_contents,
)
from ebmt_torch.experiments.identity import Identity, digest_of
from ebmt_torch.experiments.provenance import machine, software
from ebmt_torch.experiments.records import (
    FOLD_PREFIX,
    RunRecord,
    mark_unfinished,
    require_no_foreign_records,
    require_nothing_lost,
    write_record,
)
from ebmt_torch.experiments.trackers import Curves, chosen_trackers
from ebmt_torch.io.outputs import require_writable
from ebmt_torch.io.pipes import keeping_pipes
from ebmt_torch.io.settings import flattened, merged, plain
from ebmt_torch.neural.component import PretrainedNetwork
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.ops.parallel import from_first_process, is_first_process
from ebmt_torch.progress import recorder
from ebmt_torch.stages.code import code_digest
from ebmt_torch.systems.registry import model_config, model_settings
from ebmt_torch.training.run import Run, RunConfig, Trained
from ebmt_torch.training.train import train_system

logger = logging.getLogger(__name__)


@dataclass
class TrainOptions(RunConfig, CheckpointOptions):
    """The keys of `ebmt train`."""

    model: Any = MISSING  # a preset, whose keys then stand under `model.`
    overwrite: bool = False  # replace whatever model is there, and drop the pairs added to it
    distributed: bool = True  # under torchrun, share the work between the ranks
    rerun: str | None = None  # the folder of a run, whose config is the starting point
    trackers: list[str] | None = None  # where curves go: any of tensorboard, wandb and mlflow
    label: str | None = None  # the name of this run's row in a report
    rows: dict[str, Any] = field(default_factory=dict)  # by label: its `model` and `paper` figure


def _preset(config: TrainOptions) -> str:
    """The NAME of `model=NAME`. A rerun that chooses none keeps that of the earlier run."""
    preset = HydraConfig.get().runtime.choices.get("model")
    if config.rerun and not preset:
        earlier = RunRecord.of(Path(config.rerun).expanduser())
        if earlier:
            preset = earlier.facts["preset"]
    return str(preset or config.model["name"])


def _code_hash() -> str:
    """A hash of our own code of training, with all the files that it imports."""
    digests = code_digest(train_system) + code_digest(PretrainedNetwork)
    return digest_of(digests.hex())


def _opening_facts(config: TrainOptions, row: dict[str, Any]) -> dict[str, Any]:
    """What is known of a run before it starts. `row` is what an experiment says of its label."""
    preset = _preset(config)
    model = flattened(config.model, "model.")
    has_encoder = any(value for key, value in model.items() if key.endswith(".encoder"))
    has_network = has_encoder or "network" in listed_components(model)
    return {
        "preset": preset,
        "paper": row.get("paper"),
        "set_by_label": flattened(row.get("model", {}), "model."),
        "seed": config.seed,
        "directory": os.getcwd(),
        "files": file_contents(config.data, model),
        "parts": other_contents(config.data, model, config.measure.name, config.plugins),
        **software(choose_device(config.device).type, has_network),
        "code": _code_hash(),
        "config": {key: value for key, value in plain(config).items() if key != "rows"},
    }


def _with_fingerprint(facts: dict[str, Any], network: str | None) -> dict[str, Any]:
    """The facts with their fingerprint. For `network=auto`, it counts the `network` chosen."""
    if network and facts["config"]["model"].get("network") == "auto":
        parts = facts["parts"] | pretrained_contents({"model.network": network})
        facts = facts | {"network": network, "parts": parts}
    return facts | {"fingerprint": Identity.of(facts).digest}


def _test_facts(trained: Trained) -> dict[str, Any] | None:
    """The test score and how it was measured. Only translations have a language."""
    test = trained.test
    if test is None:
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


def _require_free(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> None:
    """Refuse a folder that cannot be written, or in which something would be lost."""
    require_writable(folder)
    require_no_foreign_manifest(folder)
    require_no_foreign_records(folder)
    if not config.overwrite:
        require_nothing_lost(folder, facts["preset"])


def _save(config: TrainOptions, folder: Path, trained: Trained) -> None:
    if config.overwrite:
        write_checkpoint(trained.model, folder)
    else:
        save_retrained(trained.model, folder)  # it keeps the pairs added to the old model


def _closing_facts(trained: Trained, training: Run, seconds: float) -> dict[str, Any]:
    """What is known of a run once it has ended. Its `seconds` count the cached stages too."""
    return {
        "metric": trained.metric,
        "score": trained.score if trained.has_score else None,
        "test": _test_facts(trained),
        "seconds": round(seconds + training.stages.saved_seconds, 1),
        "wall_seconds": round(seconds, 1),
        **machine(training.device),
        "data": trained.facts,
        "computed_stages": training.stages.computed,
    }


def _train(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> Trained:
    """Carry out one run, and write its checkpoint and its record."""
    start = time.monotonic()
    model = model_config(config.model)
    training = Run.of(config, folder)
    if not config.overwrite:
        require_same_task(folder, model)
        training = replace(training, check_languages=partial(require_same_task, folder, model))
    trackers = chosen_trackers(config.trackers)
    with Curves(trackers if is_first_process() else (), folder, facts["config"]) as curves:
        token = recorder.set(curves.record)
        try:
            trained = train_system(model, training)
        finally:
            recorder.reset(token)
        if trained.has_score:
            curves.record("score", trained.score)
        if trained.test:
            curves.record("test/score", trained.test.score)
        if is_first_process():
            _save(config, folder, trained)
            outcome = _closing_facts(trained, training, time.monotonic() - start)
            network = model_settings(trained.model.config).get("network")
            facts = _with_fingerprint(facts, network)
            write_record(folder, outcome | facts | {"curves": curves.points}, trained.test)
            logger.info("Saved %s", folder)
    write_lines(None, [trained.verdict])
    return trained


def _finished(folder: Path, facts: dict[str, Any]) -> RunRecord | None:
    """The folder's run, if it is this very one and its model is still there."""
    record = RunRecord.of(folder)
    if record is None or not record.is_finished:
        return None
    if record.has_other_model or not (folder / MANIFEST).exists():
        return None
    fingerprint = _with_fingerprint(facts, record.facts.get("network"))["fingerprint"]
    return record if record.identity.digest == fingerprint else None


def _job(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> float:
    """Carry out one of several runs, and give its dev score.

    It is skipped if it is done, and leaves a record even if it fails.
    """
    if not config.overwrite:
        finished = from_first_process(_finished(folder, facts))
        if finished:
            logger.info("%s is finished, and is skipped", folder)
            score = finished.facts["score"]
            return math.nan if score is None else float(score)
    _require_free(config, folder, facts)
    opening = _with_fingerprint(facts, None)
    if is_first_process():
        mark_unfinished(folder, opening)
    try:
        return _train(config, folder, facts).score
    except Exception as error:
        if is_first_process():
            with suppress(OSError):
                cause = str(error).partition("\n")[0] or type(error).__name__
                mark_unfinished(folder, opening, cause)
        raise


def _settings(facts: dict[str, Any]) -> dict[str, Any]:
    """The settings that say what is trained, and not where it goes."""
    return {key: value for key, value in facts["config"].items() if key not in NOT_REPEATED}


def _cross_validate(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> float:
    """Carry out a run for each fold, in a folder of its own, and give their mean dev score."""
    scores = []
    for fold in range(config.data.folds):
        fold_config = replace(config, data=replace(config.data, fold=fold))
        fold_facts = merged(facts, {"config": {"data": {"fold": fold}}})
        scores.append(_job(fold_config, folder / f"{FOLD_PREFIX}{fold}", fold_facts))
    return sum(scores) / len(scores)


@keeping_pipes()
def run(config: TrainOptions) -> float:
    """Train, and return the dev score for a sweeper. Over folds, it is their mean."""
    if config.rows and config.label is not None:
        require_choice("label", config.label, config.rows)
    row = config.rows.get(config.label or "", {})
    config = replace(config, model=merged(config.model, row.get("model", {})))
    folder = Path(config.checkpoint).expanduser()
    hydra = HydraConfig.get()
    facts = _opening_facts(config, row)
    is_swept = hydra.mode == RunMode.MULTIRUN
    if config.rerun:
        say_what_differs(Path(config.rerun).expanduser(), facts)
    if is_swept:
        if is_first_process():
            folder = job_folder(folder, hydra.job.num, _settings(facts))
        folder = from_first_process(folder)
    if config.data.folds and config.data.fold is None:
        score = _cross_validate(config, folder, facts)
        if not is_swept and is_first_process():  # a sweep prints its own table at its end
            print_report(folder)
        return score
    if is_swept:
        return _job(config, folder, facts)
    _require_free(config, folder, facts)
    return _train(config, folder, facts).score
