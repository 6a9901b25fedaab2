"""The folder of each job of a sweep, and the report when the sweep ends.

A sweep is one command that Hydra runs as many jobs, one for each combination of values. A job finds
its folder by its settings, so a sweep that is run again with more values keeps its finished runs.
"""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ebmt_torch.cli.console import write_lines
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import MeasureConfig
from ebmt_torch.experiments.identity import digest_of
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
        folder = Path(config.hydra.sweep.dir)
        _started.append(folder)
        require_writable(folder)
        folder.mkdir(parents=True, exist_ok=True)


def _is_free(folder: Path) -> bool:
    return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))


def job_folder(sweep: Path, job: int, settings: Mapping[str, Any]) -> Path:
    """The folder that these settings had before, or else a free one such as `3` or `3.1`."""
    digest = digest_of(settings)
    for path in sweep.glob(f"*/{_SETTINGS}"):
        if path.read_text() == digest:
            return path.parent
    folder = sweep / str(job)
    attempt = 0
    while not _is_free(folder):
        attempt += 1
        folder = sweep / f"{job}.{attempt}"
    with atomic_write_text(folder / _SETTINGS) as stream:
        stream.write(digest)
    return folder


def print_report(folder: Path) -> None:
    """Print the table of the runs under a folder, in their own measure.

    A table that cannot be made must not hide how the runs ended, so that is only logged.
    """
    try:
        runs = find_runs([folder])
        if any(run.is_finished for run in runs):
            measure = checked(MeasureConfig, runs[0].facts["config"]["measure"])
            analysis = analysis_of([folder], ReportConfig(measure=measure))
            table = analysis.sliced(None)
            write_lines(None, ["", render(table, "markdown")])
    except EbmtError as error:
        logger.info("No report: %s", error)


@contextmanager
def report_at_end() -> Iterator[None]:
    """Print a report of each sweep that starts within this, however it ends.

    Hydra has a callback for the end of a sweep, but skips it once a job has failed.
    """
    try:
        yield
    finally:
        while _started:
            folder = _started.pop()
            if os.environ.get("RANK", "0") == "0":  # torchrun's processes have parted by now
                print_report(folder)
