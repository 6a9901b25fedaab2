"""From the folders of runs to the rows of a table. No model is loaded."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import Bleu, Measure, MeasureConfig, Ratio, measure_for
from ebmt_torch.evaluation.significance import paired_p_value
from ebmt_torch.experiments.groups import Group, grouped, varying_keys
from ebmt_torch.experiments.records import RunRecord, find_runs
from ebmt_torch.experiments.slices import Item, slice_names
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.settings import checked, plain

NEAREST = "nearest"  # as a baseline: the translation of the nearest example, copied
TableRow = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """The rows of a report, and what is needed to print them."""

    rows: list[TableRow]
    keys: list[str]  # the columns that say which setting and which slice a row is
    title: str  # of the column of scores
    signatures: list[str]


@dataclass(frozen=True)
class _System:
    """One row before it is scored."""

    cells: TableRow  # those that name it
    items: list[Item]  # its test set
    statistics: Tensor | None  # [repeats, sentences, K]
    facts: TableRow = field(default_factory=dict)  # of the whole runs, such as their time


class _Scorer:
    """Gives the statistics of outputs. A run's own are taken if they are of the same measure."""

    def __init__(self, config: MeasureConfig, runs: Sequence[RunRecord]) -> None:
        tests = [run.facts["test"] for run in runs if run.is_finished and run.facts["test"]]
        own = {test["measure"] for test in tests if not test["language"]}  # not of translations
        if len(own) + any(test["language"] for test in tests) > 1:
            raise EbmtError("these runs do different tasks; make a report of each kind")
        language = next((test["language"] for test in tests), "")
        self.measure: Measure = Ratio(own.pop()) if own else measure_for(config, language or "und")
        self.config, self.signatures = config, dict[str, None]()

    def of_texts(self, run: RunRecord, items: Sequence[Item], texts: Sequence[str]) -> Tensor:
        if not (language := run.facts["test"]["language"]):
            raise EbmtError("baselines are translations, and these runs do not translate")
        measure = measure_for(self.config, language)
        sources, references = ([item[x] for item in items] for x in ("source", "references"))
        statistics = measure.statistics(sources, texts, references)
        self.signatures[measure.signature] = None
        return statistics

    def of_run(self, run: RunRecord) -> Tensor:
        test = run.facts["test"]
        if test["language"] and run.facts["config"]["measure"] != plain(self.config):
            return self.of_texts(run, run.items, [item["output"] for item in run.items])
        self.signatures |= dict.fromkeys(filter(None, [test["signature"]]))
        rows = [item["statistics"] for item in run.items]
        return torch.tensor(rows, dtype=torch.double, device="cpu")


def _of_group(group: Group, keys: Sequence[str], scorer: _Scorer) -> _System:
    repeats, first = group.repeats(), group.runs[0].facts
    facts = {"paper": first["paper"], "runs": len(repeats), "status": group.status()}
    cells = {key: group.settings.get(key) for key in keys}
    if not repeats:
        return _System(cells, [], None, facts)
    runs = list(chain.from_iterable(repeats))
    facts["seconds"] = fmean(run.facts["seconds"] for run in runs)
    facts[runs[0].facts["metric"]] = fmean(run.facts["score"] for run in runs)
    if not (items := [item for run in repeats[0] for item in run.items]):
        return _System(cells, [], None, facts)
    statistics = [torch.cat(list(map(scorer.of_run, own))) for own in repeats]
    return _System(cells, items, torch.stack(statistics), facts)


def _of_baseline(name: str, runs: Sequence[RunRecord], key: str, scorer: _Scorer) -> _System:
    """On the test set of these runs, which are the folds of one repeat."""
    items = [item for run in runs for item in run.items]
    if name == NEAREST:
        texts = [item.get(NEAREST, "") for item in items]
    else:
        lines, size = read_lines(name), runs[0].facts["data"].get("test", {}).get("pairs")
        if runs[1:] or len(lines) != size:
            raise EbmtError(f"{name} has {len(lines)} lines, but the test set has {len(items)}")
        texts = [lines[item["row"]] for item in items]
    return _System({key: name}, items, scorer.of_texts(runs[0], items, texts)[None])


def _chosen(systems: Sequence[_System], baseline: str | int | None) -> _System:
    """By its number from 1, or by a cell that names it. By default, the first with a score."""
    if baseline is None:
        return next((x for x in systems if x.items), systems[0])
    for number, system in enumerate(systems, 1):
        cells = system.cells.items()
        names = [x for _, x in cells if isinstance(x, str)] + [f"{k}={x}" for k, x in cells]
        if str(baseline) in (str(number), *names):
            return system
    raise EbmtError(f"baseline={baseline} names no row; give its number, from 1 to {len(systems)}")


def _scores(system: _System, baseline: _System, rows: list[int], measure: Measure) -> TableRow:
    """Of these sentences. Only systems with the same test set are compared."""
    if system.statistics is None or not rows:
        return {}
    ours = system.statistics[:, rows]
    scores = list(map(measure.score, ours.sum(1)))
    cells: TableRow = {"sentences": len(rows), measure.title: fmean(scores)}
    cells["spread"] = stdev(scores) if scores[1:] else None
    if isinstance(measure, Bleu):
        cells["length ratio"] = float(ours[..., 0].sum() / ours[..., 1].sum().clamp(min=1))
    tests = ([(x["source"], x["references"]) for x in y.items] for y in (system, baseline))
    if system is not baseline and baseline.statistics is not None and operator.eq(*tests):
        theirs = baseline.statistics[:, rows]
        cells["difference"] = fmean(scores) - fmean(map(measure.score, theirs.sum(1)))
        cells["p"] = paired_p_value(measure, ours, theirs)
    return cells


def make_table(
    runs: Sequence[RunRecord],
    measure: MeasureConfig,
    baseline: str | int | None = None,
    baselines: Sequence[str] = (),
    by: str | None = None,
) -> Table:
    """A row for each setting and each further baseline; with `by`, that for each slice."""
    groups, scorer = grouped(runs), _Scorer(measure, runs)
    keys = varying_keys(groups)
    systems = [_of_group(group, keys, scorer) for group in groups]
    if baselines:
        tested = next((x.repeats()[0] for x, y in zip(groups, systems, strict=True) if y.items), [])
        if not tested:
            raise EbmtError("baselines need a run with a test set; give it data.test")
        keys = keys if keys[0] in ("label", "model") else ["label", *keys]
        systems += [_of_baseline(name, tested, keys[0], scorer) for name in baselines]
    compared, rows = _chosen(systems, baseline), []
    names, slices = slice_names([x for x in runs if x.is_finished], by) if by else ({}, [])
    for name in (None, *slices):
        for system in systems:
            own = [n for n, x in enumerate(system.items) if name in (None, names.get(x["source"]))]
            scores = _scores(system, compared, own, scorer.measure)
            if name is None or scores:
                cells = dict.fromkeys(keys) | system.cells
                label = {by: "all" if name is None else name} if by else {}
                rows.append(label | cells | scores | (system.facts if name is None else {}))
    keys, title = [by, *keys] if by else keys, scorer.measure.title
    return Table(_in_columns(rows, keys, title), keys, title, list(scorer.signatures))


def _in_columns(rows: list[TableRow], keys: list[str], title: str) -> list[TableRow]:
    """The same rows with the same columns, in the order of a table. None is wholly empty."""
    first, last = (
        ["sentences", title, "spread", "difference", "p", "paper"],
        ["seconds", "runs", "status"],
    )
    others = (name for row in rows for name in row if name not in last)
    names = dict.fromkeys([*keys, *first, *others, *last])
    kept = [x for x in names if x in keys or any(row.get(x) not in (None, "") for row in rows)]
    return [{name: row.get(name) for name in kept} for row in rows]


def report(
    runs: str | Path | Sequence[str | Path],
    *,
    measure: str | Mapping[str, Any] = "bleu",
    baseline: str | int | None = None,
    baselines: Sequence[str | Path] = (),
    by: str | None = None,
) -> list[TableRow]:
    """The rows of `ebmt report`, as `pandas.DataFrame` takes them."""
    folders = [runs] if isinstance(runs, str | Path) else runs
    settings = {"name": measure} if isinstance(measure, str) else measure
    config = checked(MeasureConfig, settings, "measure.")
    found = find_runs(Path(folder).expanduser() for folder in folders)
    return make_table(found, config, baseline, list(map(str, baselines)), by).rows
