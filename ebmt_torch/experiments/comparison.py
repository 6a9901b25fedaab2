"""The systems of a report, from runs and from anybody's files. No model is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from statistics import fmean
from typing import Any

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
Item = dict[str, Any]  # one test sentence; see `Results`
TableRow = dict[str, Any]


def as_typed_text(value: Any) -> str:
    """As it is written on the command line."""
    if isinstance(value, list):
        return f"[{','.join(map(str, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


@dataclass(frozen=True, eq=False)
class System:
    """One row of a table. Without a test set, it has only its cells and its facts."""

    cells: TableRow  # those that name it
    items: list[Item] = field(default_factory=list)  # its test set
    outputs: list[list[str]] = field(default_factory=list)  # for each repeat
    statistics: Tensor = field(default_factory=lambda: torch.zeros(0))  # [repeats, sentences, K]
    language: str = ""  # of its outputs; empty if they are no translations
    facts: TableRow = field(default_factory=dict)  # of the whole runs, such as their time
    group: Group | None = None  # None for a file

    @cached_property
    def test_set(self) -> list[tuple[str, list[str]]]:
        return [(item["source"], item["references"]) for item in self.items]

    @property
    def name(self) -> str:
        parts = [
            as_typed_text(value) if key in ("label", "model") else f"{key}={as_typed_text(value)}"
            for key, value in self.cells.items()
            if value is not None
        ]
        return ", ".join(parts) or "default"

    def obstacle(self, baseline: "System") -> str | None:
        """Why a difference between the two would mean nothing."""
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
    signatures: list[str]
    notes: list[str]  # that a reader of any table must know
    data: Data  # as the user gave it to the report

    @cached_property
    def comparable(self) -> list[System]:
        """Those with outputs that can be held against the baseline's, itself among them."""
        return [x for x in self.systems if x.items and x.obstacle(self.baseline) is None]


class _Scorer:
    """Gives the statistics of outputs. A run's own are taken if they are of the same measure."""

    def __init__(self, config: MeasureConfig, runs: Sequence[RunRecord]) -> None:
        tests = [run.facts["test"] for run in runs if run.is_finished and run.facts["test"]]
        own = {test["measure"] for test in tests if not test["language"]}  # not of translations
        if len(own) + any(test["language"] for test in tests) > 1:
            raise EbmtError("these runs do different tasks; make a report of each kind")
        language = next((test["language"] for test in tests), "")
        self.measure: Measure = Ratio(own.pop()) if own else measure_for(config, language or "und")
        self.translates = bool(language) or not tests
        self.config = config
        self.signatures: dict[str, None] = {}

    def of_texts(self, language: str, items: Sequence[Item], texts: Sequence[str]) -> Tensor:
        if not self.translates:
            raise EbmtError("baselines are translations, and these runs do not translate")
        measure = measure_for(self.config, language)
        sources = [item["source"] for item in items]
        statistics = measure.statistics(sources, texts, [item["references"] for item in items])
        self.signatures[measure.signature] = None
        return statistics

    def of_run(self, run: RunRecord) -> Tensor:
        test = run.facts["test"]
        if test["language"] and run.facts["config"]["measure"] != vars(self.config):
            return self.of_texts(test["language"], run.items, [x["output"] for x in run.items])
        if test["signature"]:
            self.signatures[test["signature"]] = None
        rows = [item["statistics"] for item in run.items]
        return torch.tensor(rows, dtype=torch.double, device="cpu")


def _of_group(group: Group, cells: TableRow, scorer: _Scorer) -> System:
    repeats = group.repeats
    facts = {"paper": group.runs[0].facts["paper"], "runs": len(repeats)}
    if runs := list(chain.from_iterable(repeats)):
        facts["seconds"] = fmean(run.facts["seconds"] for run in runs)
        if all("dev" in run.facts["data"] or "train" not in run.facts["data"] for run in runs):
            facts[runs[0].facts["metric"]] = fmean(run.facts["score"] for run in runs)
    if not runs or not runs[0].items:
        return System(cells, facts=facts, group=group)
    items = [item for run in repeats[0] for item in run.items]
    outputs = [[item["output"] for run in repeat for item in run.items] for repeat in repeats]
    statistics = torch.stack([torch.cat(list(map(scorer.of_run, repeat))) for repeat in repeats])
    language = runs[0].facts["test"]["language"] or ""
    return System(cells, items, outputs, statistics, language, facts, group)


def _given_test_set(data: Data) -> tuple[System, int]:
    """`data.test` as a system with no outputs, and how many lines it has."""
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
    return System({}, items, language=data.text_config(test).target.tag), len(test)


def _test_set_of_runs(systems: Sequence[System]) -> tuple[System, int | None]:
    """Likewise for the default baseline. Folds are no one file, and so have no number of lines."""
    tested = _default_baseline(systems) if systems else None
    if tested is None or not tested.items or tested.group is None:
        raise EbmtError("files of translations need a test set; give it as data.test=FILE")
    first, *others = tested.group.repeats[0]
    return tested, None if others else first.facts["data"].get("test", {}).get("pairs")


def _of_files(
    names: Sequence[str], key: str, trained: Sequence[System], data: Data, scorer: _Scorer
) -> list[System]:
    tested, size = _given_test_set(data) if data.has("test") else _test_set_of_runs(trained)
    systems = []
    for name in names:
        if name == NEAREST:
            own = _test_set_of_runs(trained)[0] if trained else tested
            if NEAREST not in own.items[0]:
                raise EbmtError(f"{NEAREST} needs the run of a translator, which has its examples")
            texts = [item[NEAREST] for item in own.items]
        else:
            own = tested
            lines = data.lines(name)
            if len(lines) != size:
                wanted = size or f"{len(own.items)}, in folds"
                raise EbmtError(f"{name} has {len(lines)} lines, but the test set has {wanted}")
            texts = [lines[item["row"]] for item in own.items]
        statistics = scorer.of_texts(own.language, own.items, texts)
        systems.append(System({key: name}, own.items, [texts], statistics[None], own.language))
    return systems


def _default_baseline(systems: Sequence[System]) -> System:
    """The first with a score. One whose files have changed since gives way to the others."""
    return min(systems, key=lambda x: (not x.items, bool(x.group and x.group.changed_inputs)))


def _chosen(systems: Sequence[System], baseline: str | int | None) -> System:
    """By its number from 1, or by a cell that names it."""
    if baseline is None:
        return _default_baseline(systems)
    for number, system in enumerate(systems, 1):
        names = [value for value in system.cells.values() if isinstance(value, str)]
        names += [f"{key}={value}" for key, value in system.cells.items()]
        if str(baseline) in (str(number), system.name, *names):
            return system
    raise EbmtError(f"baseline={baseline} names no row; give its number, from 1 to {len(systems)}")


def _notes(systems: Sequence[System]) -> list[str]:
    texts = {}
    for system in (system for system in systems if system.language):
        texts["the references"] = [references[0] for _, references in system.test_set]
        texts[system.name] = system.outputs[0]
    notes = [note for name, lines in texts.items() if (note := tokenised_note(name, lines))]
    runs = [run for x in systems if x.group for run in x.group.runs if run.is_finished]
    if len({(run.facts["device"], run.facts["threads"], run.facts["ranks"]) for run in runs}) > 1:
        notes.append("the seconds are of different machines, or of different numbers of threads")
    return notes


def compare(
    runs: Sequence[RunRecord],
    files: Sequence[str],
    data: Data,
    measure: MeasureConfig,
    baseline: str | int | None = None,
) -> Comparison:
    """A system for each setting of the runs, and for each file of translations."""
    groups = grouped(runs)
    scorer = _Scorer(measure, runs)
    keys = varying_keys(groups) if groups else ["label"]
    systems = [_of_group(group, naming_cells(group, groups, keys), scorer) for group in groups]
    if files:
        keys = keys if keys[0] in ("label", "model") else ["label", *keys]
        systems += _of_files(files, keys[0], systems, data, scorer)
    elif data.has("test"):
        raise EbmtError("data.test is for files of translations; a run has its own test set")
    if not systems:
        raise EbmtError("give checkpoint= for a folder of runs, or hypotheses= for files")
    systems = [replace(x, cells=dict.fromkeys(keys) | x.cells) for x in systems]
    chosen = _chosen(systems, baseline)
    signatures = list(scorer.signatures)
    return Comparison(systems, chosen, keys, scorer.measure, signatures, _notes(systems), data)
