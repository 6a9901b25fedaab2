"""The scores of a comparison as a table: of the whole test set, and of its slices.

A *slice* is the part of a test set that shares a fact, such as a length of 10 to 19 tokens. Each
score is the mean over a system's repeats, which are its seeds. It is computed from `statistics`:
K numbers for each sentence, such as BLEU's counts. Intervals and p come from the bootstrap, which
draws the sentences anew many times.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import NamedTuple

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

    fact: str  # such as `length`
    names: list[str]  # of the slices, in the order of a table
    of_source: Mapping[str, str]  # the name of the slice that each source is in


class _Subject(NamedTuple):
    """What one row of a table is about."""

    system: System
    sentences: list[int]  # positions in the system's test set
    slice_name: str | None  # None for the whole test set

    @property
    def is_resampled(self) -> bool:
        """Whether the row gets an interval and a p."""
        return self.slice_name is None or len(self.sentences) >= _FEWEST_RESAMPLED


def _subjects(comparison: Comparison, slices: Slices | None) -> Iterator[_Subject]:
    """Each system on its whole test set, and then on each slice that it has sentences in."""
    for system in comparison.systems:
        yield _Subject(system, list(range(len(system.items))), None)
    if slices is None:
        return
    for name in slices.names:
        for system in comparison.systems:
            slice_names = [slices.of_source.get(item["source"]) for item in system.items]
            sentences = [position for position, x in enumerate(slice_names) if x == name]
            if sentences:
                yield _Subject(system, sentences, name)


def _scores_of(measure: Measure, statistics: Tensor) -> list[float]:
    """The score of each repeat. `statistics` are [repeats, sentences, K]."""
    return [measure.score(totals) for totals in statistics.sum(1)]


def _score_cells(measure: Measure, statistics: Tensor) -> TableRow:
    """The mean score, and its standard deviation over the repeats."""
    scores = _scores_of(measure, statistics)
    cells: TableRow = {"sentences": statistics.shape[1], measure.title: fmean(scores)}
    cells["spread"] = stdev(scores) if len(scores) > 1 else None
    if isinstance(measure, Bleu):
        output_length = statistics[..., 0].sum()
        reference_length = statistics[..., 1].sum()
        cells["length ratio"] = float(output_length / reference_length.clamp(min=1))
    return cells


def _unseen_cells(comparison: Comparison, system: System, sentences: Sequence[int]) -> TableRow:
    """If training saw some of the test sentences: how many, and the score of the others.

    A sentence that any run saw is left out for all, so that they score the same ones.
    """
    peers = [other for other in comparison.systems if other.test_set == system.test_set]
    unseen = []
    for sentence in sentences:
        if not any(peer.items[sentence].get("seen") for peer in peers):
            unseen.append(sentence)
    if len(unseen) == len(sentences):
        return {}
    measure = comparison.measure
    score = fmean(_scores_of(measure, system.statistics[:, unseen])) if unseen else None
    return {"seen": len(sentences) - len(unseen), f"unseen {measure.title}": score}


def _status(comparison: Comparison, system: System) -> str:
    """All that is amiss with a system's runs, or keeps it from being compared."""
    notes = system.group.notes() if system.group else []
    baseline = comparison.baseline
    if system.items and baseline.items:
        obstacle = system.obstacle(baseline)
        if obstacle:
            notes.append(f"not compared: {obstacle}")
    return "; ".join(notes)


def _is_compared(comparison: Comparison, system: System) -> bool:
    """Whether a system's rows show a difference from the baseline."""
    return system is not comparison.baseline and system in comparison.comparable


def _row(comparison: Comparison, subject: _Subject, slices: Slices | None) -> TableRow:
    """All the cells of a row but its p, which depends on the other rows."""
    measure = comparison.measure
    system = subject.system
    is_whole = subject.slice_name is None
    row = dict(system.cells)
    if slices:
        row[slices.fact] = WHOLE if is_whole else subject.slice_name
    if is_whole:
        row |= system.facts
        row["status"] = _status(comparison, system)
    if not subject.sentences:
        return row
    statistics = system.statistics[:, subject.sentences]
    row |= _score_cells(measure, statistics)
    row |= _unseen_cells(comparison, system, subject.sentences)
    if subject.is_resampled:
        row["low"], row["high"] = confidence_interval(measure, statistics)
    if _is_compared(comparison, system):
        baseline_statistics = comparison.baseline.statistics[:, subject.sentences]
        baseline_score = fmean(_scores_of(measure, baseline_statistics))
        row["difference"] = row[measure.title] - baseline_score
    return row


def _add_p_values(comparison: Comparison, tested: Sequence[tuple[_Subject, TableRow]]) -> None:
    """Test each row against the baseline, and correct its p for the number of tests."""
    samples = max(SAMPLES, _SAMPLES_PER_COMPARISON * len(tested))
    p_values = []
    for subject, _ in tested:
        statistics = subject.system.statistics[:, subject.sentences]
        of_baseline = comparison.baseline.statistics[:, subject.sentences]
        p_values.append(paired_p_value(comparison.measure, statistics, of_baseline, samples))
    for (_, row), raw, corrected in zip(tested, p_values, holm(p_values), strict=True):
        row["p"] = corrected
        row[RAW_P] = raw if len(tested) > 1 else None


def _with_same_columns(rows: list[TableRow], keys: list[str], title: str) -> list[TableRow]:
    """The rows, all with the same columns in the order of a table. Empty columns are left out."""
    last = ["seconds", "runs", "status"]
    columns = [*keys, "sentences", title, "spread", "low", "high", "seen", f"unseen {title}"]
    columns += ["difference", "p", RAW_P, "paper", "length ratio"]
    for row in rows:
        columns += [column for column in row if column not in columns and column not in last]
    columns += last
    kept = []
    for column in columns:
        if column in keys or any(row.get(column) not in (None, "") for row in rows):
            kept.append(column)
    ordered_rows = []
    for row in rows:
        ordered_rows.append({column: row.get(column) for column in kept})
    return ordered_rows


def make_table(comparison: Comparison, slices: Slices | None = None) -> Table:
    """Make a row for each system; with slices, also one for each system in each slice."""
    rows = []
    systems = []
    tested = []
    for subject in _subjects(comparison, slices):
        row = _row(comparison, subject, slices)
        rows.append(row)
        systems.append(subject.system)
        if subject.is_resampled and _is_compared(comparison, subject.system):
            tested.append((subject, row))
    _add_p_values(comparison, tested)
    notes = list(comparison.notes)
    if len(tested) > 1:
        notes.append(f"p is corrected for {len(tested)} comparisons, by Holm's method")
    keys = [slices.fact, *comparison.keys] if slices else comparison.keys
    title = comparison.measure.title
    rows = _with_same_columns(rows, keys, title)
    return Table(rows, keys, title, notes, comparison.signatures, systems)
