"""Grouping runs into the rows of a table, and saying what is amiss with a row."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from ebmt_torch.experiments.identity import Identity, digest_of
from ebmt_torch.experiments.records import FOLD_PREFIX, METRICS, RESULTS, RunRecord

REPEATING_KEYS = "seed", "data.fold"  # runs that differ only in these belong to one row

Repeat = list[RunRecord]  # the runs of one seed, in the order of their folds


def _is_scored(run: RunRecord) -> bool:
    return run.is_finished and not run.has_other_model


@dataclass
class Group:
    """The runs of one identity, but for their seeds and folds."""

    runs: list[RunRecord] = field(default_factory=list)
    changed_inputs: list[str] = field(default_factory=list)  # keys whose files have changed since

    @property
    def identity(self) -> Identity:
        return self.runs[0].identity

    @cached_property
    def _folds(self) -> list[int]:
        """Those that a repeat must have: all, unless the user has chosen some."""
        total = self.runs[0].settings["data.folds"]
        if total and any(run.folder.name.startswith(FOLD_PREFIX) for run in self.runs):
            return list(range(total))
        return sorted({run.settings["data.fold"] or 0 for run in self.runs})

    @cached_property
    def _started_repeats(self) -> list[Repeat]:
        by_seed: dict[tuple[int, int], dict[int, RunRecord]] = {}
        for run in self.runs:
            seed = run.settings["seed"]
            fold = run.settings["data.fold"] or 0
            copy = next(n for n in count() if fold not in by_seed.get((seed, n), ()))
            by_seed.setdefault((seed, copy), {})[fold] = run
        return [[runs[fold] for fold in sorted(runs)] for runs in by_seed.values()]

    @cached_property
    def _whole_repeats(self) -> list[Repeat]:
        whole = [runs for runs in self._started_repeats if len(runs) == len(self._folds)]
        return [runs for runs in whole if all(map(_is_scored, runs))]

    @cached_property
    def repeats(self) -> list[Repeat]:
        """Copies of a run count as one, and so do the seeds of a system that has no chance."""
        distinct: dict[str, Repeat] = {}
        for runs in self._whole_repeats:
            results = [(run.facts["score"], [x["output"] for x in run.items]) for run in runs]
            distinct.setdefault(digest_of(results), runs)
        return list(distinct.values())

    def _progress(self) -> list[str]:
        errors = [run.facts["error"] for run in self.runs if not run.is_finished]
        failed = list(filter(None, errors))
        notes = []
        if None in errors:
            notes.append(f"{errors.count(None)} unfinished")
        if failed:
            notes.append(f"{len(failed)} failed: {failed[0]}")
        total = self.runs[0].settings["data.folds"]
        fewest = min(map(len, self._started_repeats))
        if fewest < total:
            notes.append(f"only {fewest} of {total} folds")
        if len(self.repeats) < len(self._whole_repeats):
            alike = f"{len(self._whole_repeats)} runs count as {len(self.repeats)}"
            notes.append(f"{alike}, as their outputs are the same")
        return notes

    def _changes(self) -> list[str]:
        notes = [f"{key} has changed since" for key in self.changed_inputs]
        for run in (run for run in self.runs if run.is_finished):
            if run.has_other_model:
                notes.append(f"{run.folder} now holds another model")
            elif run.has_other_tensors:
                notes.append(f"the model in {run.folder} has changed since")
            edited = [name for name in run.edited_files() if name in (METRICS, RESULTS)]
            notes += [f"{run.folder / name} has been edited" for name in edited]
        return notes

    def notes(self) -> list[str]:
        """Empty if all its runs have finished, differ, and are as they were."""
        return self._progress() + self._changes()


def grouped(runs: Iterable[RunRecord]) -> list[Group]:
    """In the order of their first runs."""
    groups: dict[str, Group] = {}
    digests: dict[str, str | None] = {}
    for run in runs:
        values = {key: x for key, x in run.identity.values.items() if key not in REPEATING_KEYS}
        group = groups.setdefault(digest_of(values), Group())
        group.runs.append(run)
        changed = run.changed_inputs(digests)
        group.changed_inputs += [key for key in changed if key not in group.changed_inputs]
    return list(groups.values())
