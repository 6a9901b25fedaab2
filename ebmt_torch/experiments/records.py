"""The files that a training run leaves beside its checkpoint, and finding them again."""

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
# For each file, a key that only our own has.
_MARKERS = {CONFIG: "cache_limit:", METRICS: "computed_stages", RESULTS: '"statistics"'}
_COSTLY_SECONDS = 600  # a run that took longer does not give way to another preset


def _write_json(path: Path, data: Any) -> None:
    with atomic_write_text(path) as stream:
        json.dump(data, stream, indent=2)


def require_no_foreign_records(folder: Path) -> None:
    for name, marker in _MARKERS.items():
        require_no_foreign(folder / name, marker)
    if not (folder / RESULTS).exists():  # beside that file, it is ours
        require_no_foreign(folder / OUTPUTS, "\0")


def require_nothing_lost(folder: Path, preset: str) -> None:
    """Refuse to train over a finished run that the user has worked on, or that was costly."""
    if (run := RunRecord.of(folder, METRICS)) is None:
        return
    remedy = "choose another folder, or give overwrite=true"
    if edited := run.edited_files():
        raise EbmtError(f"{folder / edited[0]} has been edited since it was written; {remedy}")
    if run.has_other_model:
        raise EbmtError(f"another model has been saved in {folder} since its run; {remedy}")
    if run.facts["preset"] != preset and run.facts["seconds"] >= _COSTLY_SECONDS:
        held = f"model={run.facts['preset']}, which took {run.facts['seconds'] / 60:.0f} minutes"
        raise EbmtError(f"{folder} holds {held}; {remedy}")


def mark_unfinished(folder: Path, facts: Mapping[str, Any], error: str | None = None) -> None:
    _write_json(folder / UNFINISHED, {**facts, "error": error})


def write_record(folder: Path, facts: Mapping[str, Any], test: Results | None) -> None:
    """`facts` become metrics.json, and their `config` also config.yaml.

    The checkpoint must be there, as the record notes which model it is about.
    """
    (folder / OUTPUTS).unlink(missing_ok=True)
    (folder / RESULTS).unlink(missing_ok=True)
    if test:
        with atomic_write_text(folder / RESULTS) as stream:
            for item in test.items:
                line = json.dumps(item, ensure_ascii=False).encode(errors="replace").decode()
                stream.write(f"{line}\n")
        outputs = {item.get("row", at): item["output"] for at, item in enumerate(test.items)}
        size = facts["data"].get("test", {}).get("pairs", len(outputs))
        with atomic_write_text(folder / OUTPUTS) as stream:
            stream.writelines(f"{outputs.get(row, '')}\n" for row in range(size))
    with atomic_write_text(folder / CONFIG) as stream:
        stream.write(OmegaConf.to_yaml(as_typed(facts["config"])))
    stamp = stamp_of(folder)
    facts = {**facts, "stamp": stamp and asdict(stamp)}
    written = [name for name in (CONFIG, RESULTS, OUTPUTS) if (folder / name).exists()]
    checksums = {name: file_checksum(folder / name) for name in written}
    _write_json(folder / METRICS, {**facts, "checksums": checksums | {METRICS: digest_of(facts)}})
    (folder / UNFINISHED).unlink(missing_ok=True)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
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
        """The latest, or that in the file of this name. None if the folder holds none of ours."""
        name = name or (UNFINISHED if (folder / UNFINISHED).is_file() else METRICS)
        if not (path := folder / name).is_file():
            return None
        with _reading(path):
            facts = json.loads(path.read_bytes())
        is_ours = isinstance(facts, dict) and {"config", "fingerprint"} <= facts.keys()
        return RunRecord(folder, facts, name == METRICS) if is_ours else None

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The config, by keys such as `model.search.beam`."""
        return flattened(self.facts["config"])

    @cached_property
    def identity(self) -> Identity:
        return Identity.of(self.facts)

    def edited_files(self) -> list[str]:
        checksums = self.facts.get("checksums", {})
        now = {x: file_checksum(self.folder / x) for x in checksums if (self.folder / x).is_file()}
        now[METRICS] = digest_of({k: x for k, x in self.facts.items() if k != "checksums"})
        return [name for name in checksums if now.get(name, checksums[name]) != checksums[name]]

    def _has_changed(self, part: str) -> bool:
        before = self.facts.get("stamp")
        now = stamp_of(self.folder)
        return bool(before and now and getattr(now, part) != before[part])

    @cached_property
    def has_other_model(self) -> bool:
        """Whether its checkpoint is no longer the model that was scored."""
        return self._has_changed("model")

    @property
    def has_other_tensors(self) -> bool:
        """As after `ebmt add`."""
        return self._has_changed("tensors")

    @cached_property
    def _bases(self) -> list[Path]:
        """Where its relative file names may start now, the likeliest first.

        A project that is copied or moved takes its runs along, so that is the folder in which this
        one lies as it did. A run that has gone elsewhere alone leaves its files where they were.
        """
        before = Path(self.facts["directory"])
        checkpoint = before / self.settings["checkpoint"]
        place = Path(os.path.abspath(self.folder))
        bases = [before, Path.cwd()]
        if checkpoint.is_relative_to(before):
            inner = checkpoint.relative_to(before)
            homes = [x for x in (place, *place.parents) if place.is_relative_to(x / inner)]
            if before not in homes:
                bases = homes + bases
        return bases

    def _places(self, key: str) -> list[str]:
        """Each value of a key that names files which are there, as they are named from here."""
        name = self.settings.get(key)
        if not name or key not in self.facts["files"] or is_pipe(name):
            return []
        places = []
        for base in self._bases:
            paths = paths_of(name, base)
            if all(path.exists() for path in paths):
                whole = str(paths[0]) if len(paths) == 1 else f"[{','.join(map(str, paths))}]"
                places.append(name if base == Path.cwd() else whole)
        return places

    def located(self, key: str) -> Any:
        """The value of a key, with any files that it names where they are now."""
        return next(iter(self._places(key)), self.settings.get(key))

    def unchanged(self, key: str) -> str | None:
        """Where the files of a key are as the run read them. None if they are nowhere."""
        places = self._places(key)
        return next((x for x in places if files_digest(x) == self.facts["files"][key]), None)

    def changed_inputs(self, digests: dict[str, str | None]) -> list[str]:
        """The keys whose files are still there, with another content. `digests` is a cache."""
        changed = []
        for key, digest in self.facts["files"].items():
            for name in self._places(key)[:1]:
                if name not in digests:
                    digests[name] = files_digest(name)
                if digests[name] != digest:
                    changed.append(key)
        return changed

    @cached_property
    def items(self) -> list[dict[str, Any]]:
        """Empty if it had no test set."""
        if not self.facts.get("test"):
            return []
        with _reading(path := self.folder / RESULTS):
            return list(map(json.loads, path.read_bytes().splitlines()))


def _in_natural_order(path: Path) -> list[Any]:
    """So that job 10 comes after job 9."""
    return [int(x) if x.isdecimal() else x for x in re.split(r"(\d+)", str(path))]


def find_runs(folders: Iterable[Path]) -> list[RunRecord]:
    """All the runs in or under these folders."""
    runs: dict[Path, RunRecord] = {}
    for folder in folders:
        places = {x.parent for name in (METRICS, UNFINISHED) for x in folder.rglob(name)}
        found = list(filter(None, map(RunRecord.of, sorted(places, key=_in_natural_order))))
        if not found:
            raise EbmtError(f"{folder} holds no record of a run; `ebmt train` writes one")
        runs |= {run.folder.resolve(): run for run in found}
    return list(runs.values())
