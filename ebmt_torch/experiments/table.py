"""The scores of a comparison as a table: of the whole test set, and of its slices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from statistics import fmean, stdev

from torch import Tensor

from ebmt_torch.evaluation.measures import Bleu, Measure
from ebmt_torch.evaluation.significance import SAMPLES, confidence_interval, holm, paired_p_value
from ebmt_torch.experiments.comparison import Comparison, System, TableRow

WHOLE = "all"  # the slice that has every sentence
RAW_P = "uncorrected p"
_FEWEST_RESAMPLED = 10  # sentences of a slice; with two, any difference would seem significant
_SAMPLES_PER_COMPARISON = 100  # so that a corrected p can still reach 0.01


@dataclass(frozen=True)
class Table:
    """The rows of a report, and what is needed to print them."""

    rows: list[TableRow]
    keys: list[str]  # the columns that say which system and which slice a row is
    title: str  # of its main column of figures
    notes: list[str] = field(default_factory=list)
    signatures: list[str] = field(default_factory=list)
    systems: list[System] = field(default_factory=list)  # of each row, if it is about one


@dataclass(frozen=True)
class Slices:
    """A test set, cut by one fact."""

    fact: str
    names: list[str]  # in the order of a table
    of_source: Mapping[str, str]


def scores_of(measure: Measure, statistics: Tensor) -> list[float]:
    """For each repeat of [repeats, sentences, K]."""
    return list(map(measure.score, statistics.sum(1)))


def _own_cells(measure: Measure, statistics: Tensor) -> TableRow:
    scores = scores_of(measure, statistics)
    cells: TableRow = {"sentences": statistics.shape[1], measure.title: fmean(scores)}
    cells["spread"] = stdev(scores) if len(scores) > 1 else None
    if isinstance(measure, Bleu):
        written = statistics[..., 0].sum()
        wanted = statistics[..., 1].sum()
        cells["length ratio"] = float(written / wanted.clamp(min=1))
    return cells


def _unseen_cells(comparison: Comparison, system: System, rows: Sequence[int]) -> TableRow:
    """A sentence that any run saw is left out for all, so that they score the same ones."""
    alike = [other for other in comparison.systems if other.test_set == system.test_set]
    unseen = [row for row in rows if not any(other.items[row].get("seen") for other in alike)]
    if len(unseen) == len(rows):
        return {}
    measure = comparison.measure
    score = fmean(scores_of(measure, system.statistics[:, unseen])) if unseen else None
    return {"seen": len(rows) - len(unseen), f"unseen {measure.title}": score}


def _status(comparison: Comparison, system: System) -> str:
    notes = system.group.notes() if system.group else []
    baseline = comparison.baseline
    if system.items and baseline.items and (obstacle := system.obstacle(baseline)):
        notes.append(f"not compared: {obstacle}")
    return "; ".join(notes)


def _add_tests(comparison: Comparison, tests: Sequence[tuple[TableRow, System, list[int]]]) -> None:
    """Each test is a row of the table, its system, and the sentences that it is about."""
    measure = comparison.measure
    samples = max(SAMPLES, _SAMPLES_PER_COMPARISON * len(tests))
    p_values = []
    for _, system, rows in tests:
        theirs = comparison.baseline.statistics[:, rows]
        p_values.append(paired_p_value(measure, system.statistics[:, rows], theirs, samples))
    for (cells, _, _), raw, corrected in zip(tests, p_values, holm(p_values), strict=True):
        cells["p"] = corrected
        cells[RAW_P] = raw if len(tests) > 1 else None


def _parts(
    comparison: Comparison, slices: Slices | None
) -> Iterator[tuple[str | None, System, list[int]]]:
    """For each row of the table: its slice or None, its system, and its sentences."""
    for system in comparison.systems:
        yield None, system, list(range(len(system.items)))
    if slices is None:
        return
    for name, system in product(slices.names, comparison.systems):
        sources = [item["source"] for item in system.items]
        if rows := [at for at, x in enumerate(sources) if slices.of_source.get(x) == name]:
            yield name, system, rows


def make_table(comparison: Comparison, slices: Slices | None = None) -> Table:
    """A row for each system; with slices, also one for each system in each slice."""
    measure = comparison.measure
    baseline = comparison.baseline
    table_rows = []
    systems = []
    tests = []
    for name, system, rows in _parts(comparison, slices):
        cells = dict(system.cells)
        table_rows.append(cells)
        systems.append(system)
        if slices:
            cells[slices.fact] = WHOLE if name is None else name
        if name is None:
            cells |= system.facts | {"status": _status(comparison, system)}
        if not rows:
            continue
        statistics = system.statistics[:, rows]
        cells |= _own_cells(measure, statistics) | _unseen_cells(comparison, system, rows)
        is_resampled = name is None or len(rows) >= _FEWEST_RESAMPLED
        if is_resampled:
            cells["low"], cells["high"] = confidence_interval(measure, statistics)
        if system is not baseline and system in comparison.comparable:
            theirs = fmean(scores_of(measure, baseline.statistics[:, rows]))
            cells["difference"] = cells[measure.title] - theirs
            if is_resampled:
                tests.append((cells, system, rows))
    _add_tests(comparison, tests)
    notes = list(comparison.notes)
    if len(tests) > 1:
        notes.append(f"p is corrected for {len(tests)} comparisons, by Holm's method")
    keys = [slices.fact, *comparison.keys] if slices else comparison.keys
    title = comparison.measure.title
    rows_in_order = _in_columns(table_rows, keys, title)
    return Table(rows_in_order, keys, title, notes, comparison.signatures, systems)


def _in_columns(rows: list[TableRow], keys: list[str], title: str) -> list[TableRow]:
    """The same rows with the same columns, in the order of a table. None is wholly empty."""
    first = ["sentences", title, "spread", "low", "high", "seen", f"unseen {title}"]
    first += ["difference", "p", RAW_P, "paper", "length ratio"]
    last = ["seconds", "runs", "status"]
    others = (name for row in rows for name in row if name not in last)
    names = dict.fromkeys([*keys, *first, *others, *last])
    kept = [x for x in names if x in keys or any(row.get(x) not in (None, "") for row in rows)]
    return [{name: row.get(name) for name in kept} for row in rows]
