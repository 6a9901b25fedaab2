"""JSON Lines, or one JSON array of objects, as a table."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import HEAD_ROWS, Row

Keys = tuple[str, ...]  # from the record down to a value
_MOST_COLUMNS = 100  # further fields of a record are ignored
_MOST_REFERENCES = 4  # a list this long, with very short items, holds tokens


def is_missing(value: Any) -> bool:
    """None, NaN, and pandas' own NA and NaT."""
    return not isinstance(value, str) and str(value) in ("None", "nan", "<NA>", "NaT")


def _is_tokens(items: Sequence[Any]) -> bool:
    """References are whole sentences, and none is a lone punctuation mark."""
    texts = [item for item in items if isinstance(item, str) and item and " " not in item]
    if len(texts) < max(len(items), 2):
        return False
    is_short = len(texts) >= _MOST_REFERENCES and min(map(len, texts)) <= 2
    return is_short or not all(any(map(str.isalnum, text)) for text in texts)


def _fields(value: Any, keys: Keys = ()) -> Iterator[tuple[Keys, str]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields(inner, (*keys, str(key)))
    elif isinstance(value, list):
        *outer, last = keys or ("column",)
        if keys and _is_tokens(value):
            raise EbmtError(f"the column {last!r} holds lists of tokens; join each into one string")
        for number, inner in enumerate(value):
            yield from _fields(inner, (*outer, f"{last} {number}" if number else last))
    elif not is_missing(value):
        yield keys, str(value).encode(errors="replace").decode()


def _records(lines: Sequence[str], rest: Iterable[str], name: str) -> Iterator[dict[Keys, str]]:
    array = None
    with suppress(ValueError, RecursionError):
        array = json.loads("\n".join(lines)) if "".join(lines[:9]).lstrip()[:1] == "[" else None
    if array and all(isinstance(record, dict | list) for record in array):
        lines = list(map(json.dumps, array))
    for number, line in enumerate(chain(lines, rest), 1):
        try:
            record = json.loads(line) if line.strip() else {}
            if not isinstance(record, dict | list):
                raise ValueError
            yield dict(_fields(record))
        except EbmtError as error:
            raise EbmtError(f"{name}, line {number}: {error}") from None
        except (ValueError, RecursionError):
            raise EbmtError(f"{name}, line {number}: not a JSON object on one line") from None


def json_rows(lines: Sequence[str], rest: Iterable[str] | None, name: str) -> Iterator[Row]:
    """An array must be all in `lines`."""
    return _table(_records(lines, rest or (), name))


def record_rows(records: Iterable[Mapping[str, Any]]) -> Iterator[Row]:
    """The same table for records that are Python objects already."""
    return _table(dict(_fields(dict(record))) for record in records)


def _table(records: Iterator[dict[Keys, str]]) -> Iterator[Row]:
    """The first row, numbered 0, names each column: by its own key, unless another has that too."""
    first = list(islice(records, HEAD_ROWS))
    fullest = max(first, key=len, default={})
    columns = list(dict.fromkeys(x for each in (fullest, *first) for x in each))[:_MOST_COLUMNS]
    uses = Counter(keys[-1] for keys in columns)
    yield 0, [keys[-1] if uses[keys[-1]] == 1 else " ".join(keys) for keys in columns]
    yield from enumerate(([each.get(x, "") for x in columns] for each in chain(first, records)), 1)
