"""A corpus from what a Python program holds: pairs, dict rows, a Dataset, or paths."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.corpus_files import numbered_corpus, read_corpus
from ebmt_torch.io.formats.json_rows import record_rows
from ebmt_torch.io.formats.layout import Layout, pair_rows
from ebmt_torch.limits import MAX_LINE, require_within
from ebmt_torch.text.corpus import Corpus

_KINDS = "pairs of strings, dict rows, a Dataset, or paths"


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _rows(data: Any, name: str) -> list[Any]:
    if hasattr(data, "iterrows"):  # a pandas table would iterate over its column names
        return list(data.to_dict("records"))
    if isinstance(data, Mapping):
        if all(hasattr(part, "column_names") for part in data.values()) and data:
            raise EbmtError(f"{name} has the splits {', '.join(data)}; pass one of them")
        columns = [list(column) for column in data.values() if _is_list(column)]
        if len(columns) < len(data) or len(set(map(len, columns))) > 1:
            raise EbmtError(f"{name} is a dict, so its values must be columns of equal length")
        return [dict(zip(data, row, strict=True)) for row in zip(*columns, strict=True)]
    if not _is_list(data):
        raise EbmtError(f"{name} must be {_KINDS}, not {type(data).__name__}")
    return list(data)


def _cells(row: Any, number: int, name: str) -> list[str]:
    """A source, then its references, which may be one list. None is an empty side."""
    parts = row if _is_list(row) else ()
    cells = [cell for part in parts for cell in (part if _is_list(part) else [part])]
    if len(cells) < 2 or not all(isinstance(cell, str | None) for cell in cells):
        raise EbmtError(f"{name}, row {number}: {row!r:.60} is not a source and a target string")
    return [cell or "" for cell in cells]


def corpus_of(data: Any, name: str, layout: Layout, encoding: str | None = None) -> Corpus:
    """A list of paths is read as one corpus, and a tuple of two as its source and target."""
    rows = [data] if is_path(data) else _rows(data, name)
    if rows and all(map(is_path, rows)):
        if isinstance(data, tuple) and len(rows) == 2:
            return read_corpus(rows[0], rows[1], encoding)
        parts = [read_corpus(path, None, encoding, layout) for path in rows]
        return Corpus.cat(parts) if parts[1:] else parts[0]
    if rows and all(isinstance(row, Mapping) for row in rows):
        numbered = pair_rows(record_rows(rows), layout, name)
    else:
        numbered = [(number, _cells(row, number, name)) for number, row in enumerate(rows, 1)]
    for number, cells in numbered:
        require_within(max(map(len, cells)), MAX_LINE, "characters", f"{name}, row {number},")
    return numbered_corpus(numbered, name)
