"""Reading JSON Lines, or one JSON array of objects, as a table.

Each record is a row, and each value in it has a column, however deeply it is nested. So
`{"translation": {"en": "cat", "fr": "chat"}}` has the columns `en` and `fr`. The table starts with
a header, which is numbered 0 because it is no line of the file.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import HEAD_ROWS, Row

Keys = tuple[str, ...]  # from the record down to a value
_MOST_COLUMNS = 100  # further fields of a record are ignored
_MOST_REFERENCES = 4  # a list this long, with very short items, holds tokens


def is_missing(value: Any) -> bool:
    """Say whether a value is None, NaN, or pandas' NA or NaT. A string never is."""
    return not isinstance(value, str) and str(value) in ("None", "nan", "<NA>", "NaT")


def _is_tokens(items: Sequence[Any]) -> bool:
    """Tell a list of tokens from one of references, which are whole sentences."""
    words = [item for item in items if isinstance(item, str) and item and " " not in item]
    if len(words) < len(items) or len(words) < 2:
        return False
    if len(words) >= _MOST_REFERENCES and min(len(word) for word in words) <= 2:
        return True
    return any(_is_punctuation(word) for word in words)


def _is_punctuation(word: str) -> bool:
    return not any(character.isalnum() for character in word)


def _fields(value: Any, keys: Keys = ()) -> Iterator[tuple[Keys, str]]:
    """Give each plain value within a value as text, with the keys that lead to it.

    >>> list(_fields({"text": {"fr": ["un chat", "le chat"]}}))
    [(('text', 'fr'), 'un chat'), (('text', 'fr 1'), 'le chat')]
    """
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields(inner, (*keys, str(key)))
    elif isinstance(value, list):
        list_key = keys[-1] if keys else "column"
        if keys and _is_tokens(value):
            raise EbmtError(
                f"the column {list_key!r} holds lists of tokens; join each into one string"
            )
        for number, inner in enumerate(value):
            item_key = f"{list_key} {number}" if number else list_key
            yield from _fields(inner, (*keys[:-1], item_key))
    elif not is_missing(value):
        # JSON can hold half a surrogate pair, which UTF-8 cannot.
        yield keys, str(value).encode(errors="replace").decode()


def _one_record_a_line(lines: Sequence[str]) -> Sequence[str]:
    """Rewrite one array of records as JSON Lines. Anything else stays as it is."""
    start = "".join(lines[:9]).lstrip()
    if not start.startswith("["):
        return lines
    try:
        array = json.loads("\n".join(lines))
    except (ValueError, RecursionError):  # perhaps each line is an array of cells
        return lines
    if array and all(isinstance(record, dict | list) for record in array):
        return [json.dumps(record) for record in array]
    return lines


def _records(lines: Sequence[str], rest: Iterable[str], name: str) -> Iterator[dict[Keys, str]]:
    lines = _one_record_a_line(lines)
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
    """Make the table of a file whose first `lines` are followed by `rest`, if it has more.

    An array must be all in `lines`.

    >>> list(json_rows(['{"en": "cat", "fr": "chat"}'], None, "pairs.jsonl"))
    [(0, ['en', 'fr']), (1, ['cat', 'chat'])]
    """
    return _table(_records(lines, rest or (), name))


def record_rows(records: Iterable[Mapping[str, Any]]) -> Iterator[Row]:
    """Make the same table of records that are Python objects already."""
    return _table(dict(_fields(dict(record))) for record in records)


def _table(records: Iterator[dict[Keys, str]]) -> Iterator[Row]:
    """Give the header, and then a row for each record. The first records decide the columns."""
    head = list(islice(records, HEAD_ROWS))
    fullest = max(head, key=len, default={})
    all_keys = (keys for record in (fullest, *head) for keys in record)
    columns = list(dict.fromkeys(all_keys))[:_MOST_COLUMNS]
    # A column is named by its last key, or by all its keys if another has the same last one.
    uses = Counter(keys[-1] for keys in columns)
    yield 0, [keys[-1] if uses[keys[-1]] == 1 else " ".join(keys) for keys in columns]
    for number, record in enumerate(chain(head, records), 1):
        yield number, [record.get(keys, "") for keys in columns]
