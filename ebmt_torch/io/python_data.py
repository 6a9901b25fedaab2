"""A corpus from what a Python program holds: pairs, dict rows, a Dataset, or paths."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.corpus_files import stream_files, stream_pairs
from ebmt_torch.io.formats.json_rows import is_missing, record_rows
from ebmt_torch.io.formats.layout import Layout, pair_rows
from ebmt_torch.io.paths import names_many
from ebmt_torch.limits import MAX_LINE, require_within
from ebmt_torch.text.corpus import PairRows

_KINDS = "pairs of strings, dict rows, a Dataset, or paths"


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _rows(data: Any, name: str) -> Iterable[Any]:
    if hasattr(data, "iterrows"):  # a pandas table would iterate over its column names
        data = data.to_dict("records")
    if isinstance(data, Mapping):
        if all(hasattr(part, "column_names") for part in data.values()) and data:
            raise EbmtError(f"{name} has the splits {', '.join(data)}; pass one of them")
        columns = [list(column) for column in data.values() if _is_list(column)]
        if len(columns) < len(data) or len(set(map(len, columns))) > 1:
            raise EbmtError(f"{name} is a dict, so its values must be columns of equal length")
        return [dict(zip(data, row, strict=True)) for row in zip(*columns, strict=True)]
    if not _is_list(data):
        raise EbmtError(f"{name} must be {_KINDS}, not {type(data).__name__}")
    if isinstance(data, tuple) and len(data) == 2 and all(isinstance(x, list) for x in data):
        raise EbmtError(f"{name} looks like (sources, targets); pass zip(sources, targets)")
    rows: Iterable[Any] = data
    return rows


def _cells(row: Any, number: int, name: str) -> list[str]:
    """A source, then its references, which may be one list. A missing value is an empty side."""
    parts = row if _is_list(row) else ()
    cells = [cell for part in parts for cell in (part if _is_list(part) else [part])]
    cells = ["" if is_missing(cell) else cell for cell in cells]
    if len(cells) < 2 or not all(isinstance(cell, str) for cell in cells):
        raise EbmtError(f"{name}, row {number}: {row!r:.60} is not a source and a target string")
    return cells


def _record(row: Any, name: str) -> Mapping[str, Any]:
    if not isinstance(row, Mapping):
        raise EbmtError(f"{name} starts with a dict, so {row!r:.60} must be one too")
    return row


def _within_limit(
    rows: Iterable[tuple[int, Sequence[str]]], name: str
) -> Iterator[tuple[int, Sequence[str]]]:
    for number, cells in rows:
        require_within(max(map(len, cells)), MAX_LINE, "characters", f"{name}, row {number},")
        yield number, cells


def rows_of(data: Any, name: str, layout: Layout, encoding: str | None = None) -> PairRows:
    """A list of paths is read as one corpus, and a tuple of two as its source and target."""
    rest = iter([data] if is_path(data) else _rows(data, name))
    first = list(islice(rest, 1))
    rows = chain(first, rest)
    if first and is_path(first[0]):
        paths = list(rows)
        if (
            not any(
                is_path(x) and (os.path.exists(os.path.expanduser(x)) or names_many(x))
                for x in paths
            )
            and paths[1:]
        ):
            raise EbmtError(f"{name} must be {_KINDS}, but there is no file {paths[0]!r:.60}")
        if isinstance(data, tuple) and len(paths) == 2 and is_path(paths[1]):
            return stream_pairs(paths[0], paths[1], encoding, layout)
        if not all(map(is_path, paths)):
            raise EbmtError(f"a corpus must be {_KINDS}, and not a mixture")
        return stream_files(paths, " + ".join(map(str, paths)), encoding, layout)
    if first and isinstance(first[0], Mapping):
        found = pair_rows(record_rows(_record(x, name) for x in rows), layout, name)
    else:
        found = PairRows(((n, _cells(row, n, name)) for n, row in enumerate(rows, 1)), name)
    return replace(found, rows=_within_limit(found.rows, name))
