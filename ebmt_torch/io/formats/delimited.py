"""Rows of cells from TSV, CSV and `a ||| b`, as scripts and spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.io.formats.headings import is_header
from ebmt_torch.limits import MAX_LINE

BARS = " ||| "
_CSV_DELIMITERS, _SAMPLE = ",;|", 2000
_QUOTED_CELL = re.compile(r'(?:^|\t)"')
_HINT = re.compile(r'"?sep=(.)"?[,;\t]*')  # Excel's way to name the delimiter


def _csv_rows(lines: Sequence[str], delimiter: str, name: str, **dialect: Any) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    cleaned = (line.replace("\r", " ") + "\n" for line in lines)
    reader, number = csv.reader(cleaned, delimiter=delimiter, strict=True, **dialect), 1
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


def _tab_rows(lines: Sequence[str], name: str, quoted: bool | None) -> list[Row]:
    """In plain TSV, quotes are text. They quote only if the whole file shows that they do."""
    plain = [(number, line.split("\t")) for number, line in enumerate(lines, 1)]
    if quoted is not None or not any(map(_QUOTED_CELL.search, lines)):
        return list(_csv_rows(lines, "\t", name)) if quoted else plain
    try:
        parsed = list(_csv_rows(lines, "\t", name))
    except EbmtError:
        return plain
    if len(parsed) < len(plain):  # a cell runs over a line end, or two lines have half a quotation
        swallows_rows = any("\n" in x and "\t" in x for _, cells in parsed for x in cells)
        return parsed if _evenness(parsed) > _evenness(plain) and not swallows_rows else plain
    if any(len(a) != len(b or [""]) for (_, a), (_, b) in zip(plain, parsed, strict=True)):
        return parsed if _evenness(parsed) >= _evenness(plain) else plain
    cells = [cell for _, row in plain for cell in row if re.search(r"[^\W\d]", cell)]
    inner, bare = [x[1:-1] for x in cells if x[0] == '"'], [x for x in cells if x[0] != '"']
    if any('"' in cell for cell in bare):
        return plain
    doubled = max((cell.count('""') for cell in inner), default=0)  # one may be two quotations
    by_comma = inner and all("," in x for x in inner) and not any("," in x for x in bare)
    if doubled > 1 or (len(plain) > 2 and len(bare) <= len(cells) // 20):
        return parsed
    if by_comma and len(inner) >= 3:  # Excel quotes just the cells with a comma
        return parsed
    if by_comma or doubled:
        number = next(n for n, line in enumerate(lines, 1) if _QUOTED_CELL.search(line))
        raise EbmtError(
            f"{name}, line {number}: these quotes may be text or a spreadsheet's; "
            "give quoted=false or quoted=true"
        )
    return plain


def _sniff(lines: Sequence[str], name: str, is_csv: bool) -> str:
    sample = [line for line in lines[:: len(lines) // _SAMPLE + 1] if line.strip()]
    tabs, bars = (sum(mark in line for line in sample) for mark in ("\t", BARS.strip()))
    if 2 * max(tabs, bars) >= len(sample) or (not is_csv and max(tabs, bars)):
        return "\t" if tabs >= bars else BARS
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
    if scores[best] < (0.5 if is_csv else 0.9):
        raise EbmtError(
            f"{name} has no tab, ' ||| ', comma or semicolon between source and target; for two "
            "files, name the second in data.train_target, data.dev_target or data.test_target"
        )
    if scores[best] == scores[second]:
        raise EbmtError(f"{name} may be cut at {best!r} or at {second!r}; choose with delimiter=")
    return best


def delimited_rows(
    lines: Sequence[str], name: str, delimiter: str | None = None, quoted: bool | None = None
) -> list[Row]:
    if len(lines) == 1 and all("\t" in part for part in lines[0].split("\r")):
        lines = lines[0].split("\r")  # CR ends the lines, and an editor added the one LF
    lines = [line.removeprefix("\ufeff") for line in lines]  # files may have been joined
    if not any(map(str.strip, lines)):
        return []
    if hint := _HINT.fullmatch(lines[0]):
        lines, delimiter = ["", *lines[1:]], delimiter or hint[1]
    is_csv = name.lower().removesuffix(".gz").endswith(".csv")
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter or _sniff(lines, name, is_csv)
    if delimiter == "\t":
        return _tab_rows(lines, name, quoted)
    if len(delimiter) > 1 or quoted is False or delimiter in '" \r\n':
        # Bars with no space around them are text, unless the line has no others.
        cut = (x.split(delimiter if delimiter in x else delimiter.strip() or " ") for x in lines)
        return list(enumerate(cut, 1))
    rows = list(_csv_rows(lines, delimiter, name, skipinitialspace=True))
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    width = max(widths, key=widths.__getitem__, default=0) if _evenness(rows) > 0.9 else 0
    width = len(rows[0][1]) if is_header(rows[0][1]) else width
    for number, cells in rows if width else ():
        if any(map(str.strip, cells[width:])):
            raise EbmtError(
                f"{name}, line {number}: {len(cells)} cells, but the table has {width} columns; "
                f"put a text that holds {delimiter!r} in quotes"
            )
    return rows
