"""The files that a training run leaves beside its checkpoint, and finding them again."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ebmt_torch.checkpoint.folder import require_no_foreign
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.results import Results
from ebmt_torch.io.settings import as_typed, flattened
from ebmt_torch.io.writing import atomic_write_text

CONFIG = "config.yaml"
METRICS = "metrics.json"
RESULTS = "test.jsonl"  # an item of `Results` on each line
OUTPUTS = "test.output.txt"  # just the outputs, for other tools
UNFINISHED = "unfinished.json"  # a sweep's job has it from its start until it succeeds
# For each file, a key that only our own has.
_MARKERS = {CONFIG: "cache_limit:", METRICS: "computed_stages", RESULTS: '"statistics"'}


def _write_json(path: Path, data: Any) -> None:
    with atomic_write_text(path) as stream:
        json.dump(data, stream, indent=2)


def require_no_foreign_records(folder: Path) -> None:
    for name, marker in _MARKERS.items():
        require_no_foreign(folder / name, marker)
    if not (folder / RESULTS).exists():  # beside that file, it is ours
        require_no_foreign(folder / OUTPUTS, "\0")


def mark_unfinished(folder: Path, facts: Mapping[str, Any], error: str | None = None) -> None:
    _write_json(folder / UNFINISHED, {**facts, "error": error})


def write_record(folder: Path, facts: Mapping[str, Any], test: Results | None) -> None:
    """`facts` become metrics.json, and their `config` also config.yaml."""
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
    _write_json(folder / METRICS, facts)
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
    def of(folder: Path) -> "RunRecord | None":
        """None if the folder holds no run of ours that has a record."""
        is_finished = not (folder / UNFINISHED).is_file()
        if not (path := folder / (METRICS if is_finished else UNFINISHED)).is_file():
            return None
        with _reading(path):
            facts = json.loads(path.read_bytes())
        is_ours = isinstance(facts, dict) and {"config", "fingerprint"} <= facts.keys()
        return RunRecord(folder, facts, is_finished) if is_ours else None

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The config, by keys such as `model.search.beam`."""
        return flattened(self.facts["config"])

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
