"""`ebmt train`"""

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
from ebmt_torch.ops.parallel import from_first_rank, is_first_rank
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
    trackers: list[str] | None = None  # of tensorboard, wandb and mlflow
    label: str | None = None  # the name of this run's row in a report
    # From an experiment, by label: the `model` settings of that row, and the `paper`'s figure.
    rows: dict[str, Any] = field(default_factory=dict)


def _opening_facts(config: TrainOptions, row: dict[str, Any]) -> dict[str, Any]:
    """What is known of a run before it starts. `row` is what an experiment says of its label."""
    preset = HydraConfig.get().runtime.choices.get("model")
    if config.rerun and not preset and (earlier := RunRecord.of(Path(config.rerun).expanduser())):
        preset = earlier.facts["preset"]
    model = flattened(config.model, "model.")
    has_encoder = any(value for key, value in model.items() if key.endswith(".encoder"))
    has_network = has_encoder or "network" in listed_components(model)
    return {
        "preset": preset or config.model["name"],
        "paper": row.get("paper"),
        "set_by_label": flattened(row.get("model", {}), "model."),
        "seed": config.seed,
        "directory": os.getcwd(),
        "files": file_contents(config.data, model),
        "parts": other_contents(config.data, model, config.measure.name, config.plugins),
        **software(choose_device(config.device).type, has_network),
        "code": digest_of((code_digest(train_system) + code_digest(PretrainedNetwork)).hex()),
        "config": {key: x for key, x in plain(config).items() if key != "rows"},
    }


def _with_network(facts: dict[str, Any], chosen: str | None) -> dict[str, Any]:
    """With the run's fingerprint. For `network=auto`, that counts the network that was chosen."""
    if chosen and facts["config"]["model"].get("network") == "auto":
        parts = facts["parts"] | pretrained_contents({"model.network": chosen})
        facts = facts | {"network": chosen, "parts": parts}
    return facts | {"fingerprint": Identity.of(facts).digest}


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


def _require_free(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> None:
    require_writable(folder)
    require_no_foreign_manifest(folder)
    require_no_foreign_records(folder)
    if not config.overwrite:
        require_nothing_lost(folder, facts["preset"])


def _train(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> Trained:
    """One run, with its checkpoint and its record."""
    start = time.monotonic()
    model = model_config(config.model)
    training = Run.of(config, folder)
    if not config.overwrite:
        require_same_task(folder, model)
        training = replace(training, check_languages=partial(require_same_task, folder, model))
    trackers = chosen_trackers(config.trackers)
    with Curves(trackers if is_first_rank() else (), folder, facts["config"]) as curves:
        token = recorder.set(curves.record)
        try:
            trained = train_system(model, training)
        finally:
            recorder.reset(token)
        if trained.has_score:
            curves.record("score", trained.score)
        if trained.test:
            curves.record("test/score", trained.test.score)
        if is_first_rank():
            (write_checkpoint if config.overwrite else save_retrained)(trained.model, folder)
            seconds = time.monotonic() - start
            outcome = {
                "metric": trained.metric,
                "score": trained.score if trained.has_score else None,
                "test": _test_facts(trained),
                "seconds": round(seconds + training.stages.saved_seconds, 1),
                "wall_seconds": round(seconds, 1),
                **machine(training.device),
                "data": trained.facts,
                "computed_stages": training.stages.computed,
            }
            facts = _with_network(facts, model_settings(trained.model.config).get("network"))
            write_record(folder, outcome | facts | {"curves": curves.points}, trained.test)
            logger.info("Saved %s", folder)
    write_lines(None, [trained.verdict])
    return trained


def _finished(folder: Path, facts: dict[str, Any]) -> RunRecord | None:
    """The folder's run, if it is this very one and its model is still there."""
    done = RunRecord.of(folder)
    if not done or not done.is_finished or done.has_other_model or not (folder / MANIFEST).exists():
        return None
    fingerprint = _with_network(facts, done.facts.get("network"))["fingerprint"]
    return done if done.identity.digest == fingerprint else None


def _job(config: TrainOptions, folder: Path, facts: dict[str, Any]) -> float:
    """One of several runs. It is skipped if it is done, and leaves a record even if it fails."""
    if not config.overwrite and (done := from_first_rank(_finished(folder, facts))):
        logger.info("%s is finished, and is skipped", folder)
        return math.nan if done.facts["score"] is None else float(done.facts["score"])
    _require_free(config, folder, facts)
    opening = _with_network(facts, None)
    if is_first_rank():
        mark_unfinished(folder, opening)
    try:
        return _train(config, folder, facts).score
    except Exception as error:
        if is_first_rank():
            with suppress(OSError):
                cause = str(error).partition("\n")[0] or type(error).__name__
                mark_unfinished(folder, opening, cause)
        raise


def _settings(facts: dict[str, Any]) -> dict[str, Any]:
    """Those that say what is trained, and not where it goes."""
    return {key: x for key, x in facts["config"].items() if key not in NOT_REPEATED}


@keeping_pipes()
def run(config: TrainOptions) -> float:
    """Returns the dev score, for a sweeper. Over folds, it is their mean."""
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
        own = job_folder(folder, hydra.job.num, _settings(facts)) if is_first_rank() else folder
        folder = from_first_rank(own)
    if not config.data.folds or config.data.fold is not None:
        if is_swept:
            return _job(config, folder, facts)
        _require_free(config, folder, facts)
        return _train(config, folder, facts).score
    scores = []
    for fold in range(config.data.folds):
        of_fold = replace(config, data=replace(config.data, fold=fold))
        own_facts = merged(facts, {"config": {"data": {"fold": fold}}})
        scores.append(_job(of_fold, folder / f"{FOLD_PREFIX}{fold}", own_facts))
    if not is_swept and is_first_rank():
        print_report(folder)
    return sum(scores) / len(scores)
