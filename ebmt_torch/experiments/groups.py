"""Grouping runs into the rows of a table, and saying what is amiss with a row.

Runs that differ only in their seed and their fold of a cross-validation share a row. Those of one
seed make a *repeat*, which gives one score. The row shows the mean over its repeats.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from ebmt_torch.experiments.identity import Identity, digest_of
from ebmt_torch.experiments.records import FOLD_PREFIX, METRICS, RESULTS, RunRecord

REPEATING_KEYS = ("seed", "data.fold")  # runs that differ only in these belong to one row

Repeat = list[RunRecord]  # the runs of one seed, in the order of their folds


def _is_scored(run: RunRecord) -> bool:
    """Whether a run has a score that is still that of the model in its folder."""
    return run.is_finished and not run.has_other_model


def _fold_of(run: RunRecord) -> int:
    """Without cross-validation, a run counts as fold 0."""
    fold: int | None = run.settings["data.fold"]
    return fold or 0


@dataclass
class Group:
    """The runs of one identity, but for their seeds and folds."""

    runs: list[RunRecord] = field(default_factory=list)
    changed_inputs: list[str] = field(default_factory=list)  # keys whose files have changed since

    @property
    def identity(self) -> Identity:
        return self.runs[0].identity

    @cached_property
    def _folds_per_repeat(self) -> int:
        """How many folds a repeat must have: all, unless the user has chosen some."""
        total: int = self.runs[0].settings["data.folds"]
        if total and any(run.folder.name.startswith(FOLD_PREFIX) for run in self.runs):
            return total
        return len({_fold_of(run) for run in self.runs})

    @cached_property
    def _started_repeats(self) -> list[Repeat]:
        """All the runs, as repeats. A second run of the same seed and fold starts another."""
        by_seed_and_copy: dict[tuple[int, int], dict[int, RunRecord]] = {}
        for run in self.runs:
            seed = run.settings["seed"]
            fold = _fold_of(run)
            copy = 0
            while fold in by_seed_and_copy.get((seed, copy), {}):
                copy += 1
            by_fold = by_seed_and_copy.setdefault((seed, copy), {})
            by_fold[fold] = run
        return [sorted(by_fold.values(), key=_fold_of) for by_fold in by_seed_and_copy.values()]

    @cached_property
    def _whole_repeats(self) -> list[Repeat]:
        """The repeats that have a score for every fold."""
        whole = []
        for repeat in self._started_repeats:
            if len(repeat) == self._folds_per_repeat and all(_is_scored(run) for run in repeat):
                whole.append(repeat)
        return whole

    @cached_property
    def repeats(self) -> list[Repeat]:
        """The whole repeats whose results differ.

        So copies of a run count as one, as do the seeds of a system that draws no random numbers.
        """
        distinct: dict[str, Repeat] = {}
        for repeat in self._whole_repeats:
            results = []
            for run in repeat:
                outputs = [item["output"] for item in run.items]
                results.append((run.facts["score"], outputs))
            distinct.setdefault(digest_of(results), repeat)
        return list(distinct.values())

    def _progress_notes(self) -> list[str]:
        """Notes on the runs that are missing from the score."""
        # A run that is still going on, or was killed, has recorded no error.
        errors = [run.facts["error"] for run in self.runs if not run.is_finished]
        failures = [error for error in errors if error]
        notes = []
        if None in errors:
            notes.append(f"{errors.count(None)} unfinished")
        if failures:
            notes.append(f"{len(failures)} failed: {failures[0]}")
        total_folds = self.runs[0].settings["data.folds"]
        fewest_folds = min(len(repeat) for repeat in self._started_repeats)
        if fewest_folds < total_folds:
            notes.append(f"only {fewest_folds} of {total_folds} folds")
        distinct = len(self.repeats)
        whole = len(self._whole_repeats)
        if distinct < whole:
            notes.append(f"{whole} runs count as {distinct}, as their outputs are the same")
        return notes

    def _change_notes(self) -> list[str]:
        """Notes on the inputs, models and records that have changed since the runs."""
        notes = [f"{key} has changed since" for key in self.changed_inputs]
        for run in self.runs:
            if not run.is_finished:
                continue
            if run.has_other_model:
                notes.append(f"{run.folder} now holds another model")
            elif run.has_other_tensors:
                notes.append(f"the model in {run.folder} has changed since")
            edited = [name for name in run.edited_files() if name in (METRICS, RESULTS)]
            notes += [f"{run.folder / name} has been edited" for name in edited]
        return notes

    def notes(self) -> list[str]:
        """What is amiss. Empty if all its runs have finished, differ, and are as they were."""
        return self._progress_notes() + self._change_notes()


def grouped(runs: Iterable[RunRecord]) -> list[Group]:
    """The groups of these runs, in the order of their first runs."""
    groups: dict[str, Group] = {}
    file_digests: dict[str, str | None] = {}  # so that a file of many runs is hashed once
    for run in runs:
        values = run.identity.values
        shared_values = {key: value for key, value in values.items() if key not in REPEATING_KEYS}
        group = groups.setdefault(digest_of(shared_values), Group())
        group.runs.append(run)
        changed = run.changed_inputs(file_digests)
        group.changed_inputs += [key for key in changed if key not in group.changed_inputs]
    return list(groups.values())
