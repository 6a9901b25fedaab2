"""The files that a training run leaves beside its checkpoint, and finding them again.

A run's *facts* are the dict in its metrics.json: its `config`, its scores, the hashes of the
`files` that it read, and so on. They also hold the `checksums` of the record's files and a `stamp`
that identifies the checkpoint, so that a later change to either is noticed.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ebmt_torch.checkpoint.folder import require_no_foreign, stamp_of
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.results import Results
from ebmt_torch.experiments.contents import files_digest
from ebmt_torch.experiments.identity import Identity, digest_of
from ebmt_torch.io.files import file_checksum
from ebmt_torch.io.paths import paths_of
from ebmt_torch.io.pipes import is_pipe
from ebmt_torch.io.settings import as_typed, flattened
from ebmt_torch.io.writing import atomic_write_text

CONFIG = "config.yaml"
METRICS = "metrics.json"
RESULTS = "test.jsonl"  # an item of `Results` on each line
OUTPUTS = "test.output.txt"  # just the outputs, for other tools
UNFINISHED = "unfinished.json"  # a sweep's job has it from its start until it succeeds
FOLD_PREFIX = "fold-"  # of the folders of a run that takes every fold in turn
# For each file, a text that ours always has, and another program's file of that name would not.
_MARKERS = {CONFIG: "cache_limit:", METRICS: "computed_stages", RESULTS: '"statistics"'}
_COSTLY_SECONDS = 600  # a run that took longer does not give way to another preset


def _write_json(path: Path, data: Any) -> None:
    with atomic_write_text(path) as stream:
        json.dump(data, stream, indent=2)


def require_no_foreign_records(folder: Path) -> None:
    """Refuse a folder in which the record would replace another program's files."""
    for name, marker in _MARKERS.items():
        require_no_foreign(folder / name, marker)
    if not (folder / RESULTS).exists():  # plain outputs are known as ours only beside that file
        require_no_foreign(folder / OUTPUTS, "\0")  # no text has this marker


def require_nothing_lost(folder: Path, preset: str) -> None:
    """Refuse to train over a finished run that the user has worked on, or that was costly."""
    run = RunRecord.of(folder, METRICS)
    if run is None:
        return
    remedy = "choose another folder, or give overwrite=true"
    edited = run.edited_files()
    if edited:
        raise EbmtError(f"{folder / edited[0]} has been edited since it was written; {remedy}")
    if run.has_other_model:
        raise EbmtError(f"another model has been saved in {folder} since its run; {remedy}")
    if run.facts["preset"] != preset and run.facts["seconds"] >= _COSTLY_SECONDS:
        held = f"model={run.facts['preset']}, which took {run.facts['seconds'] / 60:.0f} minutes"
        raise EbmtError(f"{folder} holds {held}; {remedy}")


def mark_unfinished(folder: Path, facts: Mapping[str, Any], error: str | None = None) -> None:
    """Record that a run has started, or with an `error`, that it has failed."""
    _write_json(folder / UNFINISHED, {**facts, "error": error})


def _write_results(folder: Path, test: Results) -> None:
    with atomic_write_text(folder / RESULTS) as stream:
        for item in test.items:
            line = json.dumps(item, ensure_ascii=False)
            line = line.encode(errors="replace").decode()  # UTF-8 cannot hold a lone surrogate
            stream.write(f"{line}\n")


def _write_outputs(folder: Path, facts: Mapping[str, Any], test: Results) -> None:
    """Write a line for each row of the test set. That of a row without a reference is empty."""
    outputs = {}
    for position, item in enumerate(test.items):
        row = item.get("row", position)
        outputs[row] = item["output"]
    row_count = facts["data"].get("test", {}).get("pairs", len(outputs))
    with atomic_write_text(folder / OUTPUTS) as stream:
        stream.writelines(f"{outputs.get(row, '')}\n" for row in range(row_count))


def write_record(folder: Path, facts: Mapping[str, Any], test: Results | None) -> None:
    """Write `facts` as metrics.json, their `config` also as config.yaml, and the test's outputs.

    The checkpoint must be there, as the record notes which model it is about.
    """
    (folder / OUTPUTS).unlink(missing_ok=True)
    (folder / RESULTS).unlink(missing_ok=True)
    if test:
        _write_results(folder, test)
        _write_outputs(folder, facts, test)
    with atomic_write_text(folder / CONFIG) as stream:
        stream.write(OmegaConf.to_yaml(as_typed(facts["config"])))
    stamp = stamp_of(folder)
    facts = {**facts, "stamp": asdict(stamp) if stamp else None}
    written = [name for name in (CONFIG, RESULTS, OUTPUTS) if (folder / name).exists()]
    checksums = {name: file_checksum(folder / name) for name in written}
    checksums[METRICS] = digest_of(facts)  # a file cannot hold its own hash, only that of the rest
    _write_json(folder / METRICS, {**facts, "checksums": checksums})
    (folder / UNFINISHED).unlink(missing_ok=True)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn a failure to read this file of a record into a message for the user."""
    try:
        yield
    except (ValueError, RecursionError, FileNotFoundError):
        raise EbmtError(f"{path} is missing or damaged; train that run again") from None


@dataclass(frozen=True)
class RunRecord:
    """One training run, as its folder describes it."""

    folder: Path
    facts: dict[str, Any]
    is_finished: bool

    @staticmethod
    def of(folder: Path, name: str | None = None) -> "RunRecord | None":
        """The folder's latest run, or that in the file of this name. None if it has none."""
        if name is None:
            name = UNFINISHED if (folder / UNFINISHED).is_file() else METRICS
        path = folder / name
        if not path.is_file():
            return None
        with _reading(path):
            facts = json.loads(path.read_bytes())
        is_ours = isinstance(facts, dict) and "config" in facts and "fingerprint" in facts
        if not is_ours:
            return None
        return RunRecord(folder, facts, is_finished=name == METRICS)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The config, by keys such as `model.search.beam`."""
        return flattened(self.facts["config"])

    @cached_property
    def identity(self) -> Identity:
        return Identity.of(self.facts)

    def edited_files(self) -> list[str]:
        """The names of the record's files that have changed. A deleted one does not count."""
        edited = []
        for name, recorded in self.facts.get("checksums", {}).items():
            if name == METRICS:
                rest = {key: value for key, value in self.facts.items() if key != "checksums"}
                current = digest_of(rest)
            elif (self.folder / name).is_file():
                current = file_checksum(self.folder / name)
            else:
                continue
            if current != recorded:
                edited.append(name)
        return edited

    def _stamp_differs(self, part: str) -> bool:
        """Whether this part of the checkpoint's stamp has changed since the run."""
        recorded = self.facts.get("stamp")
        current = stamp_of(self.folder)
        if not recorded or current is None:
            return False
        return bool(getattr(current, part) != recorded[part])

    @cached_property
    def has_other_model(self) -> bool:
        """Whether its checkpoint is no longer the model that was scored."""
        return self._stamp_differs("model")

    @property
    def has_other_tensors(self) -> bool:
        """Whether any tensor of its checkpoint has changed, as after `ebmt add`."""
        return self._stamp_differs("tensors")

    @cached_property
    def _bases(self) -> list[Path]:
        """The folders in which its relative file names may start now, the likeliest first.

        Say that a run was started in /old with `checkpoint=runs/a`, and now lies in /new/runs/a.
        Then the whole project was probably moved or copied, and its files are under /new. A run
        that has gone elsewhere alone has left its files in /old.
        """
        old_base = Path(self.facts["directory"])
        old_checkpoint = old_base / self.settings["checkpoint"]
        folder = Path(os.path.abspath(self.folder))
        usual_bases = [old_base, Path.cwd()]
        if not old_checkpoint.is_relative_to(old_base):
            return usual_bases
        relative_checkpoint = old_checkpoint.relative_to(old_base)
        ancestors = [folder, *folder.parents]
        new_bases = [x for x in ancestors if folder.is_relative_to(x / relative_checkpoint)]
        if old_base in new_bases:  # nothing has moved
            return usual_bases
        return new_bases + usual_bases

    def _locations(self, key: str) -> list[str]:
        """The values of a key that would name its files from here, the likeliest first."""
        name = self.settings.get(key)
        if not name or key not in self.facts["files"] or is_pipe(name):
            return []
        locations = []
        for base in self._bases:
            paths = paths_of(name, base)
            if not all(path.exists() for path in paths):
                continue
            if base == Path.cwd():
                locations.append(name)
            elif len(paths) == 1:
                locations.append(str(paths[0]))
            else:
                listed = ",".join(str(path) for path in paths)
                locations.append(f"[{listed}]")
        return locations

    def located(self, key: str) -> Any:
        """The value of a key, with any files that it names where they are now."""
        locations = self._locations(key)
        return locations[0] if locations else self.settings.get(key)

    def unchanged(self, key: str) -> str | None:
        """Where the files of a key are as the run read them. None if they are nowhere."""
        for location in self._locations(key):
            if files_digest(location) == self.facts["files"][key]:
                return location
        return None

    def changed_inputs(self, digests: dict[str, str | None]) -> list[str]:
        """The keys whose files are still there, with another content.

        `digests` is a cache of the hashes of files, which several runs may share.
        """
        changed = []
        for key, recorded in self.facts["files"].items():
            locations = self._locations(key)
            if not locations:
                continue
            likeliest = locations[0]
            if likeliest not in digests:
                digests[likeliest] = files_digest(likeliest)
            if digests[likeliest] != recorded:
                changed.append(key)
        return changed

    @cached_property
    def items(self) -> list[dict[str, Any]]:
        """Its test sentences, with their outputs. Empty if it had no test set."""
        if not self.facts.get("test"):
            return []
        path = self.folder / RESULTS
        with _reading(path):
            return [json.loads(line) for line in path.read_bytes().splitlines()]


def _natural_order(path: Path) -> list[int | str]:
    """A key for sorting, by which job 10 comes after job 9.

    >>> _natural_order(Path("fold-10"))
    ['fold-', 10, '']
    """
    parts = re.split(r"(\d+)", str(path))  # around each number, such as 10, which is kept too
    return [int(part) if part.isdecimal() else part for part in parts]


def _runs_under(folder: Path) -> list[RunRecord]:
    record_files = [*folder.rglob(METRICS), *folder.rglob(UNFINISHED)]
    run_folders = sorted({path.parent for path in record_files}, key=_natural_order)
    records = [RunRecord.of(run_folder) for run_folder in run_folders]
    return [record for record in records if record is not None]


def find_runs(folders: Iterable[Path]) -> list[RunRecord]:
    """All the runs in or under these folders, each once."""
    by_folder: dict[Path, RunRecord] = {}
    for folder in folders:
        runs = _runs_under(folder)
        if not runs:
            raise EbmtError(f"{folder} holds no record of a run; `ebmt train` writes one")
        for run in runs:
            by_folder[run.folder.resolve()] = run
    return list(by_folder.values())
