"""The systems of a report, from runs and from anybody's files. No model is loaded.

A system is one row of a table. It has one or more *repeats*: its outputs on the whole test set,
once for each seed. Each output is kept with its *statistics*, K numbers such as BLEU's counts of
n-grams. The score of any set of sentences follows from the sum of their statistics.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import Measure, MeasureConfig, Ratio, measure_for
from ebmt_torch.evaluation.metrics import tokenised_note
from ebmt_torch.evaluation.summary import with_references
from ebmt_torch.experiments.columns import changed_in_place, naming_cells, varying_keys
from ebmt_torch.experiments.groups import Group, grouped
from ebmt_torch.experiments.records import RunRecord
from ebmt_torch.io.data import Data

NEAREST = "nearest"  # as a baseline: the translation of the nearest example, copied
# One test sentence, with its `source`, `references` and `row` in the test set. That of a run also
# has the `output` and its `statistics`; see `Results`.
Item = dict[str, Any]
TableRow = dict[str, Any]  # the cells, by the names of their columns


def as_typed_text(value: Any) -> str:
    """A value as it is written on the command line.

    >>> [as_typed_text(value) for value in ([1, 2], True, None)]
    ['[1,2]', 'true', '']
    """
    if isinstance(value, list):
        members = ",".join(str(member) for member in value)
        return f"[{members}]"
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


@dataclass(frozen=True, eq=False)
class System:
    """One row of a table. Without a test set, it has only its cells and its facts."""

    cells: TableRow  # those that name it
    items: list[Item] = field(default_factory=list)  # its test set
    outputs: list[list[str]] = field(default_factory=list)  # [repeat][sentence]
    statistics: Tensor = field(default_factory=lambda: torch.zeros(0))  # [repeats, sentences, K]
    language: str = ""  # of its outputs; empty if they are no translations
    facts: TableRow = field(default_factory=dict)  # of the whole runs, such as their time
    group: Group | None = None  # its runs; None for a file

    @cached_property
    def test_set(self) -> list[tuple[str, list[str]]]:
        """Each source with its references."""
        return [(item["source"], item["references"]) for item in self.items]

    @property
    def name(self) -> str:
        """Its cells as one text, such as `hiero, data.share=0.5`."""
        parts = []
        for key, value in self.cells.items():
            if value is None:
                continue
            text = as_typed_text(value)
            parts.append(text if key in ("label", "model") else f"{key}={text}")
        return ", ".join(parts) or "default"

    def obstacle(self, baseline: "System") -> str | None:
        """Why a difference between the two would mean nothing. None if they can be compared."""
        if self.test_set != baseline.test_set:
            return "another test set"
        if self.group and baseline.group:
            for key in changed_in_place(self.group.identity, baseline.group.identity):
                if key.startswith("data."):
                    return f"another state of {key}"
        return None


@dataclass(frozen=True)
class Comparison:
    """Several systems, of which one is the baseline."""

    systems: list[System]
    baseline: System
    keys: list[str]  # of the cells that name a system
    measure: Measure
    signatures: list[str]  # the measure's exact settings, as sacreBLEU states them
    notes: list[str]  # that a reader of any table must know
    data: Data  # as the user gave it to the report

    @cached_property
    def comparable(self) -> list[System]:
        """The systems whose outputs can be held against the baseline's, itself among them."""
        tested = [system for system in self.systems if system.items]
        return [system for system in tested if system.obstacle(self.baseline) is None]


class _Scorer:
    """Gives the statistics of outputs, and collects the signatures of the measures behind them."""

    def __init__(self, config: MeasureConfig, runs: Sequence[RunRecord]) -> None:
        tests = [run.facts["test"] for run in runs if run.is_finished and run.facts["test"]]
        # A test of translations has a language. Any other task has a measure of its own.
        languages = [test["language"] for test in tests if test["language"]]
        task_measures = {test["measure"] for test in tests if not test["language"]}
        if len(task_measures) > 1 or (task_measures and languages):
            raise EbmtError("these runs do different tasks; make a report of each kind")
        self.translates = not task_measures
        self.measure: Measure
        if self.translates:
            language = languages[0] if languages else "und"  # the code for "undetermined"
            self.measure = measure_for(config, language)
        else:
            self.measure = Ratio(task_measures.pop())
        self.config = config
        self.signatures: list[str] = []

    def _note_signature(self, signature: str) -> None:
        if signature not in self.signatures:
            self.signatures.append(signature)

    def of_texts(self, language: str, items: Sequence[Item], texts: Sequence[str]) -> Tensor:
        """[sentences, K], for one translation of each item."""
        if not self.translates:
            raise EbmtError("baselines are translations, and these runs do not translate")
        measure = measure_for(self.config, language)
        sources = [item["source"] for item in items]
        references = [item["references"] for item in items]
        statistics = measure.statistics(sources, texts, references)
        self._note_signature(measure.signature)
        return statistics

    def of_run(self, run: RunRecord) -> Tensor:
        """[sentences, K]. Those that the run recorded are taken if they are of the same measure."""
        test = run.facts["test"]
        if test["language"] and run.facts["config"]["measure"] != asdict(self.config):
            outputs = [item["output"] for item in run.items]
            return self.of_texts(test["language"], run.items, outputs)
        if test["signature"]:
            self._note_signature(test["signature"])
        recorded = [item["statistics"] for item in run.items]
        return torch.tensor(recorded, dtype=torch.double, device="cpu")


def _has_dev_score(run: RunRecord) -> bool:
    """Whether a run has a score besides that of its test. One on a corpus needs a dev set."""
    return "dev" in run.facts["data"] or "train" not in run.facts["data"]


def _items_of_folds(folds: Sequence[RunRecord]) -> list[Item]:
    """The test sentences of one repeat. Without cross-validation, it has just one run."""
    return list(chain.from_iterable(run.items for run in folds))


def _system_of_group(group: Group, cells: TableRow, scorer: _Scorer) -> System:
    repeats = group.repeats
    runs = list(chain.from_iterable(repeats))
    facts = {"paper": group.runs[0].facts["paper"], "runs": len(repeats)}
    if runs:
        facts["seconds"] = fmean(run.facts["seconds"] for run in runs)
        if all(_has_dev_score(run) for run in runs):
            metric = runs[0].facts["metric"]
            facts[metric] = fmean(run.facts["score"] for run in runs)
    if not runs or not runs[0].items:
        return System(cells, facts=facts, group=group)
    outputs = []
    statistics = []
    for folds in repeats:
        outputs.append([item["output"] for item in _items_of_folds(folds)])
        statistics.append(torch.cat([scorer.of_run(run) for run in folds]))
    items = _items_of_folds(repeats[0])
    language = runs[0].facts["test"]["language"] or ""
    return System(cells, items, outputs, torch.stack(statistics), language, facts, group)


class _TestSet(NamedTuple):
    """What a file of translations is scored against."""

    items: list[Item]  # only the lines that have a reference
    language: str  # of the references
    line_count: int | None  # that such a file must have; None for folds, which are no one file


def _given_test_set(data: Data) -> _TestSet:
    """The one that `data.test` names."""
    test = data.required("test")
    items = [
        {
            "row": row,
            "line": test.line_numbers[row],
            "source": test.sources[row],
            "references": test.references[row],
        }
        for row in with_references(test)
    ]
    return _TestSet(items, data.text_config(test).target.tag, len(test))


def _test_set_of_runs(trained: Sequence[System]) -> _TestSet:
    """That of the default baseline."""
    system = _default_baseline(trained) if trained else None
    if system is None or not system.items or system.group is None:
        raise EbmtError("files of translations need a test set; give it as data.test=FILE")
    folds = system.group.repeats[0]
    line_count = None
    if len(folds) == 1:
        line_count = folds[0].facts["data"].get("test", {}).get("pairs")
    return _TestSet(system.items, system.language, line_count)


def _nearest_translations(test_set: _TestSet) -> list[str]:
    """For each sentence, the translation of its nearest example, as a run recorded it."""
    if NEAREST not in test_set.items[0]:
        raise EbmtError(f"{NEAREST} needs the run of a translator, which has its examples")
    return [item[NEAREST] for item in test_set.items]


def _translations_in_file(name: str, test_set: _TestSet, data: Data) -> list[str]:
    lines = data.lines(name)
    if len(lines) != test_set.line_count:
        expected = test_set.line_count or f"{len(test_set.items)}, in folds"
        raise EbmtError(f"{name} has {len(lines)} lines, but the test set has {expected}")
    return [lines[item["row"]] for item in test_set.items]


def _systems_of_files(
    names: Sequence[str], key: str, trained: Sequence[System], data: Data, scorer: _Scorer
) -> list[System]:
    """A system for each file, or for `nearest`, with its name in the column `key`."""
    test_set_of_files = _given_test_set(data) if data.has("test") else _test_set_of_runs(trained)
    systems = []
    for name in names:
        if name == NEAREST:
            test_set = _test_set_of_runs(trained) if trained else test_set_of_files
            texts = _nearest_translations(test_set)
        else:
            test_set = test_set_of_files
            texts = _translations_in_file(name, test_set, data)
        statistics = scorer.of_texts(test_set.language, test_set.items, texts)
        # A file has a single repeat.
        system = System({key: name}, test_set.items, [texts], statistics[None], test_set.language)
        systems.append(system)
    return systems


def _default_baseline(systems: Sequence[System]) -> System:
    """The first system with a score. One whose files have changed since gives way to the others."""

    def drawbacks(system: System) -> tuple[bool, bool]:
        has_no_score = not system.items
        has_changed_inputs = bool(system.group and system.group.changed_inputs)
        return has_no_score, has_changed_inputs

    return min(systems, key=drawbacks)


def _chosen_baseline(systems: Sequence[System], baseline: str | int | None) -> System:
    """The system that the user means: by its number from 1, its name, or one of its cells."""
    if baseline is None:
        return _default_baseline(systems)
    for number, system in enumerate(systems, 1):
        names = [str(number), system.name]
        names += [value for value in system.cells.values() if isinstance(value, str)]
        names += [f"{key}={value}" for key, value in system.cells.items()]
        if str(baseline) in names:
            return system
    raise EbmtError(f"baseline={baseline} names no row; give its number, from 1 to {len(systems)}")


def _tokenisation_notes(systems: Sequence[System]) -> list[str]:
    """A warning for each text that seems to be tokenised, which would distort its scores."""
    texts = {}
    for system in systems:
        if system.language:
            texts["the references"] = [references[0] for _, references in system.test_set]
            texts[system.name] = system.outputs[0]
    notes = [tokenised_note(name, lines) for name, lines in texts.items()]
    return [note for note in notes if note]


def _timing_notes(systems: Sequence[System]) -> list[str]:
    """A warning, if the times of the runs cannot be compared."""
    machines = set()
    for system in systems:
        if system.group is None:
            continue
        for run in system.group.runs:
            if run.is_finished:
                machines.add((run.facts["device"], run.facts["threads"], run.facts["ranks"]))
    if len(machines) > 1:
        return ["the seconds are of different machines, or of different numbers of threads"]
    return []


def compare(
    runs: Sequence[RunRecord],
    files: Sequence[str],
    data: Data,
    measure: MeasureConfig,
    baseline: str | int | None = None,
) -> Comparison:
    """Make a system for each setting of the runs, and for each file of translations."""
    groups = grouped(runs)
    scorer = _Scorer(measure, runs)
    keys = varying_keys(groups) if groups else ["label"]
    systems = []
    for group in groups:
        cells = naming_cells(group, groups, keys)
        systems.append(_system_of_group(group, cells, scorer))
    if files:
        if keys[0] not in ("label", "model"):  # a file's name needs a column
            keys = ["label", *keys]
        systems += _systems_of_files(files, keys[0], systems, data, scorer)
    elif data.has("test"):
        raise EbmtError("data.test is for files of translations; a run has its own test set")
    if not systems:
        raise EbmtError("give checkpoint= for a folder of runs, or hypotheses= for files")
    empty_cells = dict.fromkeys(keys)  # so that all systems have the same columns
    systems = [replace(system, cells=empty_cells | system.cells) for system in systems]
    chosen = _chosen_baseline(systems, baseline)
    notes = _tokenisation_notes(systems) + _timing_notes(systems)
    return Comparison(systems, chosen, keys, scorer.measure, scorer.signatures, notes, data)
