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
    """Say whether a value is a string or a path object. The file need not be there."""
    return isinstance(value, str | os.PathLike)


def _is_list(value: Any) -> bool:
    """Any iterable counts, except a text or a dict."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _rows_of_columns(data: Mapping[Any, Any], name: str) -> list[dict[Any, Any]]:
    """Turn a dict of columns into a dict for each row."""
    is_dataset_dict = bool(data) and all(hasattr(part, "column_names") for part in data.values())
    if is_dataset_dict:
        raise EbmtError(f"{name} has the splits {', '.join(data)}; pass one of them")
    columns = [list(column) for column in data.values() if _is_list(column)]
    lengths = {len(column) for column in columns}
    if len(columns) < len(data) or len(lengths) > 1:
        raise EbmtError(f"{name} is a dict, so its values must be columns of equal length")
    rows = zip(*columns, strict=True)
    return [dict(zip(data.keys(), row, strict=True)) for row in rows]


def _items(data: Any, name: str) -> Iterable[Any]:
    """Give the pairs, dict rows or paths that the data consists of."""
    if is_path(data):
        return [data]
    if hasattr(data, "iterrows"):  # a pandas table would iterate over its column names
        data = data.to_dict("records")
    if isinstance(data, Mapping):
        return _rows_of_columns(data, name)
    if not _is_list(data):
        raise EbmtError(f"{name} must be {_KINDS}, not {type(data).__name__}")
    if isinstance(data, tuple) and len(data) == 2 and all(isinstance(x, list) for x in data):
        raise EbmtError(f"{name} looks like (sources, targets); pass zip(sources, targets)")
    items: Iterable[Any] = data
    return items


def _cells(row: Any, number: int, name: str) -> list[str]:
    """Flatten a source and its references, which may be one list. A missing value is empty."""
    values: list[Any] = []
    if _is_list(row):
        for part in row:
            if _is_list(part):
                values.extend(part)
            else:
                values.append(part)
    cells = ["" if is_missing(value) else value for value in values]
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


def _names_files(value: Any) -> bool:
    return is_path(value) and (os.path.exists(os.path.expanduser(value)) or names_many(value))


def _read_paths(
    paths: Sequence[Any], is_tuple: bool, name: str, layout: Layout, encoding: str | None
) -> PairRows:
    if len(paths) > 1 and not any(_names_files(path) for path in paths):  # sentences, perhaps
        raise EbmtError(f"{name} must be {_KINDS}, but there is no file {paths[0]!r:.60}")
    if not all(is_path(path) for path in paths):
        raise EbmtError(f"a corpus must be {_KINDS}, and not a mixture")
    if is_tuple and len(paths) == 2:
        return stream_pairs(paths[0], paths[1], encoding, layout)
    joined_name = " + ".join(str(path) for path in paths)
    return stream_files(paths, joined_name, encoding, layout)


def rows_of(data: Any, name: str, layout: Layout, encoding: str | None = None) -> PairRows:
    """Read a corpus from Python objects. The first item says what all of them must be.

    A list of paths is read as one corpus, and a tuple of two as its source and its target.

    >>> list(rows_of([("a cat", ["un chat", "une chatte"])], "pairs", Layout()).rows)
    [(1, ['a cat', 'un chat', 'une chatte'])]
    """
    rest = iter(_items(data, name))
    head = list(islice(rest, 1))  # the data may be an iterator, which can be read only once
    items = chain(head, rest)
    first = head[0] if head else None
    if is_path(first):
        return _read_paths(list(items), isinstance(data, tuple), name, layout, encoding)
    if isinstance(first, Mapping):
        records = (_record(item, name) for item in items)
        pairs = pair_rows(record_rows(records), layout, name)
    else:
        rows = ((number, _cells(item, number, name)) for number, item in enumerate(items, 1))
        pairs = PairRows(rows, name)
    return replace(pairs, rows=_within_limit(pairs.rows, name))
