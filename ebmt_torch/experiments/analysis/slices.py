"""Cutting a test set into slices: by a fact about each source, or by a column of the user's.

A run records facts such as `length` with each test sentence. A file of translations has none, so
they are computed here if no run has them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ebmt_torch.components.voice.classifier import VOICES
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.summary import BANDS, band_of
from ebmt_torch.experiments.analysis.subjects import relative_clauses
from ebmt_torch.experiments.analysis.texts import Texts, UnavailableError
from ebmt_torch.experiments.comparison import Comparison, Item
from ebmt_torch.experiments.records import RunRecord
from ebmt_torch.experiments.table import Slices
from ebmt_torch.io.corpus_files import read_pairs
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.example_index import ExampleIndex
from ebmt_torch.text.vocabulary import Vocabulary

# Each band of lengths, with the number of tokens at which the next one starts.
_LENGTH_BANDS = {"1-9": 10, "10-19": 20, "20-39": 40, "40+": math.inf}


def _length_band(length: int) -> str:
    return next(name for name, end in _LENGTH_BANDS.items() if length < end)


def _lengths(texts: Texts) -> list[int]:
    return [len(words) for words in texts.sources]


def _matches(texts: Texts) -> list[float]:
    """Each source's match with the nearest source of the training corpus, from 0 to 1."""
    vocabulary = Vocabulary()
    cpu = torch.device("cpu")
    example_ids = [vocabulary.learn(words) for words in texts.cut_sources(texts.corpus.sources)]
    with cpu:
        index = ExampleIndex()
    index.fit(Ragged.from_lists(example_ids, cpu))
    input_ids = [vocabulary.encode(words) for words in texts.sources]
    with torch.no_grad():
        matches, _ = index.search(Ragged.from_lists(input_ids, cpu), 1)  # [sentences, 1]
    return list(matches[:, 0].tolist())


def _no_voices(_: Texts) -> list[str]:
    """Only a run's classifier can tell the voice of a source."""
    raise UnavailableError("no run has a test set with the fact 'voice'")


def _yes_or_no(has_clause: bool) -> str:
    return "yes" if has_clause else "no"


@dataclass(frozen=True)
class _Fact:
    """Something that is known of each source, and that a test set can be cut by."""

    names: Sequence[str]  # of its slices, in the order of a table
    slice_of: Callable[[Any], str]  # gives the name of the slice that a value falls in
    compute: Callable[[Texts], Sequence[Any]]  # gives the values, if no run has recorded them


FACTS = {
    "length": _Fact(list(_LENGTH_BANDS), _length_band, _lengths),
    "match": _Fact(list(BANDS), band_of, _matches),
    "voice": _Fact(VOICES, str, _no_voices),
    "clause": _Fact(("yes", "no"), _yes_or_no, relative_clauses),
}


def _layout_of_column(column: str, delimiter: str | None, quoted: bool | None) -> Layout:
    """How to read just one column. Our reader gives pairs, so it is taken for both sides."""
    return Layout(columns=[column, column], delimiter=delimiter, quoted=quoted)


def _cells_by_source(
    path: str, encoding: str | None, layout: Layout, items: list[Item]
) -> dict[str, str]:
    """For the source of each test sentence: the cell on its line of the file."""
    rows, _ = read_pairs(path, encoding, layout)
    by_line = {line: cells[0].strip() for line, cells in rows}
    return {item["source"]: by_line.get(item["line"], "") for item in items}


def _column_of_run(run: RunRecord, column: str) -> dict[str, str]:
    """For each source: its cell in that column of the run's test file."""
    settings = run.settings
    key = "data.train" if settings["data.folds"] else "data.test"
    if key not in run.facts["files"] or "line" not in run.items[0]:
        raise EbmtError(f"by={column} is not one of {', '.join(FACTS)}, and {key} is no table")
    path = run.unchanged(key)
    if path is None:
        raise EbmtError(f"{settings[key]} is gone, or has changed since {run.folder} was trained")
    layout = _layout_of_column(column, settings["data.delimiter"], settings["data.quoted"])
    return _cells_by_source(path, settings["encoding"], layout, run.items)


def _slices_by_column(comparison: Comparison, column: str) -> Slices:
    """A slice for each value in a column of the test file."""
    slice_names: dict[str, str] = {}  # by source; on the right of `|`, the earlier ones stay
    data = comparison.data.config
    for system in comparison.systems:
        if all(item["source"] in slice_names for item in system.items):
            continue
        if system.group:
            for run in system.group.repeats[0]:
                slice_names = _column_of_run(run, column) | slice_names
        elif data.test:
            layout = _layout_of_column(column, data.delimiter, data.quoted)
            cells = _cells_by_source(data.test, comparison.data.encoding, layout, system.items)
            slice_names = cells | slice_names
    if not slice_names:
        raise EbmtError(f"by={column} needs a test set")
    return Slices(column, sorted(set(slice_names.values())), slice_names)


def slices_by(comparison: Comparison, by: str, get_texts: Callable[[], Texts]) -> Slices:
    """Cut the test set by one of the FACTS, or else by its column of that name.

    The first run that knows a source decides its slice, so that all rows compare the same
    sentences. `get_texts` is called only if no run has recorded the fact.
    """
    if by not in FACTS:
        return _slices_by_column(comparison, by)
    fact = FACTS[by]
    values: dict[str, Any] = {}  # by source
    for system in comparison.systems:
        recorded = {item["source"]: item[by] for item in system.items if by in item}
        values = recorded | values
    if not values:
        texts = get_texts()
        sources = [item["source"] for item in texts.items]
        values = dict(zip(sources, fact.compute(texts), strict=True))
    slice_names = {source: fact.slice_of(value) for source, value in values.items()}
    present = set(slice_names.values())
    return Slices(by, [name for name in fact.names if name in present], slice_names)
