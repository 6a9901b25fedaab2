"""The folder of each job of a sweep, and the report when the sweep ends."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ebmt_torch.cli.console import write_lines
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import MeasureConfig
from ebmt_torch.experiments.records import find_runs
from ebmt_torch.experiments.rendering import render
from ebmt_torch.experiments.report import ReportConfig, analysis_of
from ebmt_torch.io.outputs import require_writable
from ebmt_torch.io.settings import checked
from ebmt_torch.io.writing import atomic_write_text

logger = logging.getLogger(__name__)

_SETTINGS = ".settings"  # in a job's folder: the hash of the settings that it belongs to
_started: list[Path] = []  # the folders of this process's sweeps


class SweepStart(Callback):
    """Notes a sweep's folder, and makes it: SQLite would not, when Optuna opens its study."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        _started.append(Path(config.hydra.sweep.dir))
        require_writable(_started[-1])
        _started[-1].mkdir(parents=True, exist_ok=True)


def job_folder(sweep: Path, job: int, settings: Mapping[str, Any]) -> Path:
    """The one that these settings had before, or else a free one named after the job's number."""
    mark = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    if own := next((x for x in sweep.glob(f"*/{_SETTINGS}") if x.read_text() == mark), None):
        return own.parent
    folders = (sweep / (f"{job}.{number}" if number else str(job)) for number in count())
    folder = next(x for x in folders if not x.exists() or (x.is_dir() and not any(x.iterdir())))
    with atomic_write_text(folder / _SETTINGS) as stream:
        stream.write(mark)
    return folder


def print_report(folder: Path) -> None:
    """In the runs' own measure. A table that cannot be made must not hide how the runs ended."""
    try:
        runs = find_runs([folder])
        if any(run.is_finished for run in runs):
            measure = checked(MeasureConfig, runs[0].facts["config"]["measure"])
            table = analysis_of([folder], ReportConfig(measure=measure)).sliced(None)
            write_lines(None, ["", render(table, "markdown")])
    except EbmtError as error:
        logger.info("No report: %s", error)


@contextmanager
def report_at_end() -> Iterator[None]:
    """Hydra's own callback for the end is skipped once a job has failed."""
    try:
        yield
    finally:
        while _started:
            folder = _started.pop()
            if os.environ.get("RANK", "0") == "0":  # the ranks have parted by now
                print_report(folder)
