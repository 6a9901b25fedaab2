"""Cutting lines into cells, for TSV, CSV and `a ||| b` as scripts and spreadsheets write them.

Unless the user says, two things are worked out from the first lines: the delimiter, and whether
quotation marks enclose cells or are text. The reading that gives most rows the same number of cells
is taken to be right. A row is a line's number, from 1, and its cells.
"""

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
_QUOTED_CELL = re.compile(r'(?:^|\t)"')  # a `"` that starts a line, or follows a tab
_LETTER = re.compile(r"[^\W\d]")  # `a` or `猫`, but not `7`
# What people type between a term and its translation, as in `cat = chat` or `cat -> chat`.
_JOINT = re.compile(r"(?<=\S)(?: *(?:=>?|-+>|[→⇒：，；＝\u3000]) *|: +| +[-–—/] +| {2,})(?=\S)")
_FENCE = re.compile(r"```\w*\s*")  # as in ```csv
_HINT = re.compile(r'"?sep=(.)"?[,;\t]*')  # `sep=;`, which is Excel's way to name the delimiter


def _csv_rows(lines: Iterable[str], delimiter: str, name: str, **dialect: Any) -> Iterator[Row]:
    """Read by CSV's rules, under which a cell in quotes may hold delimiters and line ends."""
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


def _has_text(texts: Iterable[str]) -> bool:
    return any(map(str.strip, texts))


def _evenness(rows: Sequence[Row]) -> float:
    """Give the share of rows that have the commonest number of cells, of two or more."""
    row_counts = Counter(len(cells) for _, cells in rows if _has_text(cells))
    commonest = max((count for width, count in row_counts.items() if width > 1), default=0)
    return commonest / max(row_counts.total(), 1)


def _cells_show_quoting(
    lines: Sequence[str], plain: Sequence[Row], first_cells: Sequence[str], name: str
) -> bool:
    """Decide by how the quotes are used, where both readings give a table of the same shape.

    `plain` has the rows with their quotes as text, and `first_cells` the first row without them.
    """
    worded = [cell for _, cells in plain for cell in cells if _LETTER.search(cell)]
    quoted = [cell[1:-1] for cell in worded if cell[0] == '"']
    bare = [cell for cell in worded if cell[0] != '"']
    if any('"' in cell for cell in bare):  # a program that quotes would have quoted this cell
        return False

    # CSV writes a quote within a cell as "". Just one such may also be two quotations that touch.
    most_doubled = max((cell.count('""') for cell in quoted), default=0)
    if most_doubled > 1:
        return True
    is_table = len(plain) > 2 or is_header(first_cells)
    nearly_all_quoted = len(bare) <= len(worded) // 20
    if is_table and nearly_all_quoted:
        return True
    # Excel quotes just the cells with a comma.
    quoted_have_commas = bool(quoted) and all("," in cell for cell in quoted)
    is_like_excel = quoted_have_commas and not any("," in cell for cell in bare)
    if is_like_excel and len(quoted) >= 3:
        return True
    if is_like_excel or most_doubled:
        number = next(number for number, line in enumerate(lines, 1) if _QUOTED_CELL.search(line))
        raise EbmtError(
            f"{name}, line {number}: these quotes may be text or a spreadsheet's; "
            "give quoted=false or quoted=true"
        )
    return False


def _has_quoting(lines: Sequence[str], name: str, file_goes_on: bool) -> bool:
    """Say whether the quotes of a TSV file enclose cells. They are text unless all lines agree."""
    if not any(map(_QUOTED_CELL.search, lines)):
        return False
    plain = [(number, line.split("\t")) for number, line in enumerate(lines, 1)]
    as_csv: list[Row] = []
    try:
        for row in _csv_rows(lines, "\t", name):
            as_csv.append(row)
    except EbmtError as error:
        is_cut_within_cell = file_goes_on and "end of data" in str(error)
        if not is_cut_within_cell:
            return False

    if len(as_csv) < len(plain):  # a cell runs over a line end, or two lines have half a quotation
        csv_cells = (cell for _, cells in as_csv for cell in cells)
        swallows_rows = any("\n" in cell and "\t" in cell for cell in csv_cells)
        return _evenness(as_csv) > _evenness(plain) and not swallows_rows
    plain_widths = [len(cells) for _, cells in plain]
    csv_widths = [max(len(cells), 1) for _, cells in as_csv]  # CSV gives a blank line no cell
    if plain_widths != csv_widths:
        return _evenness(as_csv) >= _evenness(plain)
    _, first_cells = as_csv[0]
    return _cells_show_quoting(lines, plain, first_cells, name)


def _require_one_column(lines: Sequence[str], name: str) -> None:
    """A list of terms that are to stay as they are must not be pairs in a form that we miss."""
    joints = [match[0] for match in map(_JOINT.search, lines) if match]
    if 2 * len(joints) >= len(lines):
        raise EbmtError(
            f"{name} seems to have {joints[0]!r} between each term and its translation; put a tab "
            "there. To keep a term as it is, write it on both sides"
        )


def _csv_evenness(lines: Sequence[str], delimiter: str) -> float:
    """Give the evenness of the first lines, if they are read as CSV with this delimiter."""
    shortened = (line.replace("\r", " ")[:10000] + "\n" for line in lines[:_SAMPLE])
    reader = csv.reader(shortened, delimiter=delimiter, skipinitialspace=True)
    try:
        return _evenness(list(enumerate(reader)))
    except csv.Error:
        return 0


def _guess_delimiter(lines: Sequence[str], name: str, is_csv: bool, may_be_list: bool) -> str:
    """Prefer a tab or bars, which texts hardly hold, to one of CSV's delimiters.

    `is_csv` says that the file is named so. A list has one column, and so perhaps no delimiter.
    """
    step = len(lines) // _SAMPLE + 1
    sample = [line for line in lines[::step] if line.strip()]
    lines_with_tab = sum("\t" in line for line in sample)
    lines_with_bars = sum(BARS.strip() in line for line in sample)
    usual = "\t" if lines_with_tab >= lines_with_bars else BARS
    lines_with_usual = max(lines_with_tab, lines_with_bars)
    if lines_with_usual >= 0.9 * len(sample):
        return usual
    if lines_with_usual and not is_csv and not may_be_list:
        return usual

    evenness = {delimiter: _csv_evenness(lines, delimiter) for delimiter in _CSV_DELIMITERS}
    best, second = sorted(evenness, key=lambda delimiter: -evenness[delimiter])[:2]
    if lines_with_usual > evenness[best] * len(sample):
        return usual
    if may_be_list:
        has_columns = evenness[best] > (0 if is_csv else 0.5)
        if not has_columns:
            _require_one_column(sample, name)
            return best if is_csv else usual
    elif evenness[best] < (0.5 if is_csv else 0.9):
        raise EbmtError(
            f"{name} has no tab, ' ||| ', comma or semicolon between source and target; for two "
            "files, name the second in data.train_target, data.dev_target or data.test_target"
        )
    if evenness[best] == evenness[second]:
        raise EbmtError(f"{name} may be cut at {best!r} or at {second!r}; choose with delimiter=")
    return best


def _table_width(rows: Sequence[Row]) -> int:
    """Give the number of columns, as a header or nearly all rows show it; or else 0."""
    _, first_cells = rows[0]
    if is_header(first_cells):
        return len(first_cells)
    if _evenness(rows) <= 0.9:
        return 0
    row_counts = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(row_counts, key=lambda width: row_counts[width])


def _even_rows(rows: Iterator[Row], head_size: int, delimiter: str, name: str) -> Iterator[Row]:
    """Refuse a row with more cells than the table, as its first `head_size` rows show it."""
    head = list(islice(rows, head_size))
    width = _table_width(head)
    for number, cells in chain(head, rows):
        if width and len(cells) > width and _has_text(cells[width:]):
            raise EbmtError(
                f"{name}, line {number}: {len(cells)} cells, but the table has {width} columns; "
                f"put a text that holds {delimiter!r} in quotes"
            )
        yield number, cells


def _split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Cut each line at the delimiter, and leave quotes as text."""
    # Bars with no space around them are text, unless the line has no others.
    unspaced = delimiter.strip() or " "
    for number, line in enumerate(lines, 1):
        yield number, line.split(delimiter if delimiter in line else unspaced)


def _without_fence(lines: list[str]) -> list[str]:
    """Drop the two lines of backticks around a table that was copied from a chat."""
    filled = [index for index, line in enumerate(lines) if line.strip()]
    if len(filled) < 2:
        return lines
    first = filled[0]
    last = filled[-1]
    if _FENCE.fullmatch(lines[first]) and _FENCE.fullmatch(lines[last]):
        return lines[first + 1 : last]
    return lines


def delimited_rows(
    lines: Sequence[str],
    rest: Iterable[str] | None,
    name: str,
    layout: Layout,
) -> Iterator[Row]:
    """Cut a file into rows. `lines` decide how, and `rest` has its other lines, if there are any.

    >>> list(delimited_rows(['"Yes, sir";Oui', "No;Non"], None, "pairs.csv", Layout()))
    [(1, ['Yes, sir', 'Oui']), (2, ['No', 'Non'])]
    """
    if len(lines) == 1 and all("\t" in part for part in lines[0].split("\r")):
        lines = lines[0].split("\r")  # CR ends the lines, and an editor added the one LF
    # Files that were joined may have a byte order mark on any line.
    lines = [line.removeprefix("\ufeff") for line in lines]
    if rest is None:
        lines = _without_fence(lines)
    if not _has_text(lines):
        return iter(())

    delimiter = layout.delimiter
    hint = _HINT.fullmatch(lines[0])
    if hint:
        lines = ["", *lines[1:]]  # the other lines keep their numbers
        if not delimiter:
            delimiter = hint[1]
    if not delimiter:
        is_csv = format_of(name) == "csv"
        delimiter = _guess_delimiter(lines, name, is_csv, may_be_list=layout.of_terms)
    later_lines = (line.removeprefix("\ufeff") for line in rest or ())
    all_lines = chain(lines, later_lines)

    if delimiter in ("\t", "tab", "\\t"):
        is_quoted = layout.quoted
        if is_quoted is None:
            is_quoted = _has_quoting(lines, name, file_goes_on=rest is not None)
        if is_quoted:
            return _csv_rows(all_lines, "\t", name)
        return enumerate((line.split("\t") for line in all_lines), 1)
    suits_csv = len(delimiter) == 1 and delimiter not in '" \r\n'
    if not suits_csv or layout.quoted is False:
        return _split_rows(all_lines, delimiter)
    rows = _csv_rows(all_lines, delimiter, name, skipinitialspace=True)
    return _even_rows(rows, len(lines), delimiter, name)
