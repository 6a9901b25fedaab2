"""Rows of cells from TSV, CSV and `a ||| b`, as scripts and spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.io.formats.headings import is_header
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.io.names import format_of
from ebmt_torch.limits import MAX_LINE

BARS = " ||| "
_CSV_DELIMITERS = ",;|"
_SAMPLE = 2000  # lines that decide the delimiter
_QUOTED_CELL = re.compile(r'(?:^|\t)"')
# What people type between a term and its translation, as in `cat = chat` or `cat -> chat`.
_JOINT = re.compile(r"(?<=\S)(?: *(?:=>?|-+>|[→⇒：，；＝\u3000]) *|: +| +[-–—/] +| {2,})(?=\S)")
_FENCE = re.compile(r"```\w*\s*")  # as in ```csv
_HINT = re.compile(r'"?sep=(.)"?[,;\t]*')  # Excel's way to name the delimiter


def _csv_rows(lines: Iterable[str], delimiter: str, name: str, **dialect: Any) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    cleaned = (line.replace("\r", " ") + "\n" for line in lines)
    reader = csv.reader(cleaned, delimiter=delimiter, strict=True, **dialect)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise EbmtError(f"{name}, line {number}: the quotes are not CSV's ({error})") from None


def _evenness(rows: Sequence[Row]) -> float:
    """The share of rows that have the commonest number of cells, if that is at least two."""
    widths = Counter(len(cells) for _, cells in rows if any(map(str.strip, cells)))
    return max((n for width, n in widths.items() if width > 1), default=0) / (widths.total() or 1)


def _has_quoting(lines: Sequence[str], name: str, goes_on: bool) -> bool:
    """In plain TSV, quotes are text. They quote only if all these lines show that they do."""
    if not any(map(_QUOTED_CELL.search, lines)):
        return False
    plain = [(n, line.split("\t")) for n, line in enumerate(lines, 1)]
    parsed = list[Row]()
    try:
        for row in _csv_rows(lines, "\t", name):
            parsed.append(row)
    except EbmtError as error:
        if not (goes_on and "end of data" in str(error)):  # the file's head may end within a cell
            return False
    if len(parsed) < len(plain):  # a cell runs over a line end, or two lines have half a quotation
        swallows_rows = any("\n" in x and "\t" in x for _, cells in parsed for x in cells)
        return _evenness(parsed) > _evenness(plain) and not swallows_rows
    if any(len(a) != len(b or [""]) for (_, a), (_, b) in zip(plain, parsed, strict=True)):
        return _evenness(parsed) >= _evenness(plain)
    cells = [cell for _, row in plain for cell in row if re.search(r"[^\W\d]", cell)]
    inner = [x[1:-1] for x in cells if x[0] == '"']
    bare = [x for x in cells if x[0] != '"']
    if any('"' in cell for cell in bare):
        return False
    doubled = max((cell.count('""') for cell in inner), default=0)  # one may be two quotations
    by_comma = inner and all("," in x for x in inner) and not any("," in x for x in bare)
    if doubled > 1 or (
        (len(plain) > 2 or is_header(parsed[0][1])) and len(bare) <= len(cells) // 20
    ):
        return True
    if by_comma and len(inner) >= 3:  # Excel quotes just the cells with a comma
        return True
    if by_comma or doubled:
        number = next(n for n, line in enumerate(lines, 1) if _QUOTED_CELL.search(line))
        raise EbmtError(
            f"{name}, line {number}: these quotes may be text or a spreadsheet's; "
            "give quoted=false or quoted=true"
        )
    return False


def _require_one_column(lines: Sequence[str], name: str) -> None:
    """A list of terms that are to stay as they are must not be pairs in a form that we miss."""
    joints = [found[0] for found in map(_JOINT.search, lines) if found]
    if 2 * len(joints) >= len(lines):
        raise EbmtError(
            f"{name} seems to have {joints[0]!r} between each term and its translation; put a tab "
            "there. To keep a term as it is, write it on both sides"
        )


def _sniff(lines: Sequence[str], name: str, is_csv: bool, may_be_list: bool) -> str:
    """A list has one column, and so perhaps no delimiter at all."""
    sample = [line for line in lines[:: len(lines) // _SAMPLE + 1] if line.strip()]
    tabs, bars = (sum(mark in line for line in sample) for mark in ("\t", BARS.strip()))
    usual = "\t" if tabs >= bars else BARS
    if max(tabs, bars) >= 0.9 * len(sample) or ((tabs or bars) and not (is_csv or may_be_list)):
        return usual
    scores = {}
    for delimiter in _CSV_DELIMITERS:
        cells = csv.reader(
            (x.replace("\r", " ")[:10000] + "\n" for x in lines[:_SAMPLE]),
            delimiter=delimiter,
            skipinitialspace=True,
        )
        try:
            scores[delimiter] = _evenness(list(enumerate(cells)))
        except csv.Error:
            scores[delimiter] = 0
    best, second = sorted(scores, key=lambda x: -scores[x])[:2]
    if max(tabs, bars) > scores[best] * len(sample):
        return usual
    if may_be_list and (not scores[best] or (not is_csv and scores[best] <= 0.5)):
        _require_one_column(sample, name)
        return best if is_csv else usual
    if scores[best] < (0.5 if is_csv else 0.9) and not may_be_list:
        raise EbmtError(
            f"{name} has no tab, ' ||| ', comma or semicolon between source and target; for two "
            "files, name the second in data.train_target, data.dev_target or data.test_target"
        )
    if scores[best] == scores[second]:
        raise EbmtError(f"{name} may be cut at {best!r} or at {second!r}; choose with delimiter=")
    return best


def _even_rows(rows: Iterator[Row], head: int, delimiter: str, name: str) -> Iterator[Row]:
    """Refuse a row with more cells than the table, as its first `head` rows show it."""
    first = list(islice(rows, head))
    widths = Counter(len(cells) for _, cells in first if len(cells) > 1)
    width = max(widths, key=widths.__getitem__, default=0) if _evenness(first) > 0.9 else 0
    width = len(first[0][1]) if is_header(first[0][1]) else width
    for number, cells in chain(first, rows):
        if width and any(map(str.strip, cells[width:])):
            raise EbmtError(
                f"{name}, line {number}: {len(cells)} cells, but the table has {width} columns; "
                f"put a text that holds {delimiter!r} in quotes"
            )
        yield number, cells


def _without_fence(lines: list[str]) -> list[str]:
    """A table that is copied from a chat stands between two lines of backticks."""
    filled = [at for at, line in enumerate(lines) if line.strip()]
    if len(filled) < 2 or not all(_FENCE.fullmatch(lines[at]) for at in (filled[0], filled[-1])):
        return lines
    return lines[filled[0] + 1 : filled[-1]]


def delimited_rows(
    lines: Sequence[str],
    rest: Iterable[str] | None,
    name: str,
    layout: Layout,
) -> Iterator[Row]:
    """`lines` decide how the file is read. `rest` has its other lines, if there are any."""
    delimiter = layout.delimiter
    quoted = layout.quoted
    if len(lines) == 1 and all("\t" in part for part in lines[0].split("\r")):
        lines = lines[0].split("\r")  # CR ends the lines, and an editor added the one LF
    lines = [line.removeprefix("\ufeff") for line in lines]  # files may have been joined
    if rest is None:
        lines = _without_fence(lines)
    if not any(map(str.strip, lines)):
        return iter(())
    if hint := _HINT.fullmatch(lines[0]):
        lines = ["", *lines[1:]]
        delimiter = delimiter or hint[1]
    is_csv = format_of(name) == "csv"
    mark = delimiter or _sniff(lines, name, is_csv, layout.of_terms)
    mark = "\t" if mark in ("tab", "\\t") else mark
    every = chain(lines, (line.removeprefix("\ufeff") for line in rest or ()))
    if mark == "\t":
        if _has_quoting(lines, name, rest is not None) if quoted is None else quoted:
            return _csv_rows(every, mark, name)
        return enumerate((line.split(mark) for line in every), 1)
    if len(mark) > 1 or quoted is False or mark in '" \r\n':
        # Bars with no space around them are text, unless the line has no others.
        return enumerate((x.split(mark if mark in x else mark.strip() or " ") for x in every), 1)
    return _even_rows(_csv_rows(every, mark, name, skipinitialspace=True), len(lines), mark, name)
