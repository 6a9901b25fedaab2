"""Grouping runs into the rows of a table, and naming each row by what sets it apart."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from ebmt_torch.experiments.records import RunRecord

# Runs that differ only in these keys are repeats of one setting, or folds of one repeat.
_NOT_SETTINGS = {"seed", "data.fold", "checkpoint", "overwrite", "rerun", "plugins", "trackers"}
_NOT_SETTINGS |= {"cache", "cache_dir", "cache_limit", "memory", "distributed", "device"}


@dataclass
class Group:
    """The runs of one setting."""

    settings: dict[str, Any]
    runs: list[RunRecord] = field(default_factory=list)

    @property
    def family(self) -> tuple[str, str | None]:
        """Its preset and label. Within one family, any key of the model may be a column."""
        return self.settings["model"], self.settings["label"]

    def repeats(self) -> list[list[RunRecord]]:
        """The runs of each seed, in the order of their folds. Only whole sets count."""
        by_seed: dict[tuple[int, int], dict[int, RunRecord]] = {}
        for run in self.runs:
            seed, fold = run.settings["seed"], run.settings["data.fold"] or 0
            copy = next(n for n in count() if fold not in by_seed.get((seed, n), ()))
            by_seed.setdefault((seed, copy), {})[fold] = run
        folds = sorted({fold for runs in by_seed.values() for fold in runs})
        whole = ([runs[x] for x in folds] for runs in by_seed.values() if len(runs) == len(folds))
        return [runs for runs in whole if all(run.is_finished for run in runs)]

    def status(self) -> str:
        """Empty if all its runs have finished."""
        errors = [run.facts["error"] for run in self.runs if not run.is_finished]
        failed = list(filter(None, errors))
        parts = [f"{errors.count(None)} unfinished"] * (None in errors)
        return "; ".join(parts + [f"{len(failed)} failed: {x}" for x in failed[:1]])


def grouped(runs: Iterable[RunRecord]) -> list[Group]:
    """In the order of their first runs."""
    groups: dict[str, Group] = {}
    for run in runs:
        settings = {"label": None, "model": run.facts["preset"]}
        settings |= {key: x for key, x in run.settings.items() if key not in _NOT_SETTINGS}
        # Two runs on one file name are no repeats if the file has changed between them.
        settings["data hash"] = " ".join(x[:6] for x in run.facts["files"].values())
        groups.setdefault(json.dumps(settings, sort_keys=True), Group(settings)).runs.append(run)
    return list(groups.values())


def _varies(key: str, groups: Iterable[Group]) -> bool:
    return len({repr(group.settings.get(key)) for group in groups}) > 1


def varying_keys(groups: Sequence[Group]) -> list[str]:
    """The keys that tell the rows apart. A preset or a label stands for all that it sets."""
    families = [[x for x in groups if x.family == own] for own in {x.family for x in groups}]
    has_labels = all(group.settings["label"] for group in groups)

    def is_column(key: str) -> bool:
        if key == "label":
            return any(group.settings[key] for group in groups)
        if key.startswith("model.") or has_labels:
            return any(_varies(key, family) for family in families)
        return _varies(key, groups)

    keys = dict.fromkeys(key for group in groups for key in group.settings)
    columns = [key for key in keys if key != "data hash" and is_column(key)]
    cells = [repr([group.settings.get(key) for key in columns]) for group in groups]
    return (columns + ["data hash"] * (len(set(cells)) < len(cells))) or ["model"]
