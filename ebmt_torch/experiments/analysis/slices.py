"""Cutting a test set into slices: by a fact about each source, or by a column of the user's."""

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

_LENGTHS = {"1-9": 10, "10-19": 20, "20-39": 40, "40+": math.inf}  # tokens, and where each ends


def _length_band(length: int) -> str:
    return next(name for name, end in _LENGTHS.items() if length < end)


def _matches(texts: Texts) -> list[float]:
    """With the nearest source of the training corpus."""
    vocabulary = Vocabulary()
    cpu = torch.device("cpu")
    examples = list(map(vocabulary.learn, texts.cut_sources(texts.corpus.sources)))
    with cpu:
        index = ExampleIndex()
    index.fit(Ragged.from_lists(examples, cpu))
    inputs = Ragged.from_lists(list(map(vocabulary.encode, texts.sources)), cpu)
    with torch.no_grad():
        return list(index.search(inputs, 1)[0][:, 0].tolist())


def _no_voices(_: Texts) -> list[str]:
    raise UnavailableError("no run has a test set with the fact 'voice'")


@dataclass(frozen=True)
class _Fact:
    names: Sequence[str]  # of its slices, in the order of a table
    slice_of: Callable[[Any], str]
    find: Callable[[Texts], Sequence[Any]]  # for each sentence, if no run has recorded it


FACTS = {
    "length": _Fact(list(_LENGTHS), _length_band, lambda texts: list(map(len, texts.sources))),
    "match": _Fact(list(BANDS), band_of, _matches),
    "voice": _Fact(VOICES, str, _no_voices),
    "clause": _Fact(("yes", "no"), lambda has_one: "yes" if has_one else "no", relative_clauses),
}


def _cells(path: str, encoding: str | None, layout: Layout, items: list[Item]) -> dict[str, str]:
    rows = read_pairs(path, encoding, layout)[0]
    cells = {line: row[0].strip() for line, row in rows}
    return {item["source"]: cells.get(item["line"], "") for item in items}


def _column_of_run(run: RunRecord, column: str) -> dict[str, str]:
    """By source: its cell in that column of the run's test file."""
    settings = run.settings
    key = "data.train" if settings["data.folds"] else "data.test"
    if key not in run.facts["files"] or "line" not in run.items[0]:
        raise EbmtError(f"by={column} is not one of {', '.join(FACTS)}, and {key} is no table")
    if (path := run.unchanged(key)) is None:
        raise EbmtError(f"{settings[key]} is gone, or has changed since {run.folder} was trained")
    layout = Layout(None, None, [column] * 2, settings["data.delimiter"], settings["data.quoted"])
    return _cells(path, settings["encoding"], layout, run.items)


def _by_column(comparison: Comparison, column: str) -> Slices:
    names: dict[str, str] = {}
    data = comparison.data.config
    for system in comparison.systems:
        if all(item["source"] in names for item in system.items):
            continue
        if system.group:
            for run in system.group.repeats[0]:
                names = _column_of_run(run, column) | names
        elif data.test:
            layout = Layout(None, None, [column] * 2, data.delimiter, data.quoted)
            names = _cells(data.test, comparison.data.encoding, layout, system.items) | names
    if not names:
        raise EbmtError(f"by={column} needs a test set")
    return Slices(column, sorted(set(names.values())), names)


def slices_by(comparison: Comparison, by: str, texts: Callable[[], Texts]) -> Slices:
    """The first run that knows a source decides, so that all rows compare the same sentences."""
    if by not in FACTS:
        return _by_column(comparison, by)
    values: dict[str, Any] = {}
    for system in comparison.systems:
        values = {item["source"]: item[by] for item in system.items if by in item} | values
    fact = FACTS[by]
    if not values:
        sources = (item["source"] for item in texts().items)
        values = dict(zip(sources, fact.find(texts()), strict=True))
    names = {source: fact.slice_of(value) for source, value in values.items()}
    present = set(names.values())
    return Slices(by, [name for name in fact.names if name in present], names)
