"""Cutting a test set into slices: by a fact that runs record, or by a column of the user's."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ebmt_torch.components.voice.classifier import VOICES
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.summary import BANDS, band_of
from ebmt_torch.experiments.records import RunRecord
from ebmt_torch.io.corpus_files import read_pairs
from ebmt_torch.io.files import file_checksum
from ebmt_torch.io.formats.layout import Layout

Item = dict[str, Any]  # one test sentence; see `Results`

_LENGTHS = {"1-9": 10, "10-19": 20, "20-39": 40, "40+": math.inf}  # tokens, and where each ends
# For each fact: the name of a value's slice, and all the names in the order of a table.
_FACTS: dict[str, tuple[Callable[[Any], str], Sequence[str]]] = {
    "match": (band_of, list(BANDS)),
    "length": (lambda x: next(name for name, end in _LENGTHS.items() if x < end), list(_LENGTHS)),
    "voice": (str, VOICES),
    "clause": (lambda x: "yes" if x else "no", ("yes", "no")),
}


def _column(run: RunRecord, column: str) -> dict[str, str]:
    """By source: its cell in that column of the run's test file."""
    settings, key = run.settings, "data.train" if run.settings["data.folds"] else "data.test"
    path = Path(run.facts["directory"], Path(settings[key] or "").expanduser())
    if not path.is_file() or "line" not in run.items[0]:
        raise EbmtError(f"by={column} is not one of {', '.join(_FACTS)}, and {path} is no table")
    if file_checksum(path) != run.facts["files"].get(key):
        raise EbmtError(f"{path} has changed since {run.folder} was trained")
    layout = Layout(None, None, [column] * 2, settings["data.delimiter"], settings["data.quoted"])
    cells = {
        line: row[0].strip() for line, row in read_pairs(path, settings["encoding"], layout)[0]
    }
    return {item["source"]: cells.get(item["line"], "") for item in run.items}


def slice_names(runs: Sequence[RunRecord], by: str) -> tuple[dict[str, str], list[str]]:
    """The slice of each source, and the slices in order.

    The first run that knows a source decides, so that all rows compare the same sentences.
    """
    names: dict[str, str] = {}
    for run in runs:
        if by in _FACTS:
            own = {x["source"]: _FACTS[by][0](x[by]) for x in run.items if by in x}
        else:
            own = _column(run, by) if any(x["source"] not in names for x in run.items) else {}
        names = own | names
    if not names:
        raise EbmtError(f"no run has a test set with the fact {by!r}")
    present = set(names.values())
    return names, [x for x in _FACTS[by][1] if x in present] if by in _FACTS else sorted(present)
