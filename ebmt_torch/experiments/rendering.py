"""Writing a report's table as Markdown, LaTeX, CSV or JSON.

Cells may hold any text of a user's. Each format escapes it, so that it never acts as markup.
"""

import csv
import io
import json
import re
from collections.abc import Callable
from typing import Any

from tabulate import tabulate

from ebmt_torch.experiments.comparison import TableRow, as_typed_text
from ebmt_torch.experiments.table import RAW_P, Table

FORMATS_OF_TABLES = ("markdown", "latex", "csv", "tsv", "json")
_UNPRINTED_COLUMNS = ("spread", "low", "high", RAW_P)  # only CSV, TSV and JSON have these
_NUMBER_STYLES = {"difference": "+.2f", "p": ".3f", "seconds": ".0f"}  # others get two decimals

# A character that Markdown would take for markup.
_MARKDOWN_MARKUP = re.compile(
    r"[\\|*`<&~$]"  # any of these, as in `a|b`
    r"|(?<![^\W_])_|_(?![^\W_])"  # an underscore at a word's edge: in `_a_`, not in `pop_limit`
    r"|\](?=[(\[])"  # the `]` of a link, as in `[a](b)` or `[a][b]`
    r"|\[(?=\^)"  # the `[` of a footnote, as in `[^1]`
)
_LATEX_ESCAPES = {
    "&": r"\&",
    "%": r"\%",
    "$": r"\$",
    "#": r"\#",
    "_": r"\_",
    "{": r"\{",
    "}": r"\}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "±": r"$\pm$",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}
# The places at which LaTeX needs `{}` to keep two characters apart.
_LATEX_JOINS = re.compile(
    r"(?<=-)(?=-)|(?<=')(?=')|(?<=,)(?=,)"  # inside `--`, `''` and `,,`, which would be one sign
    r"|^(?=[\[*])"  # before `[a]` or `*a`, which the `\\` of the row above would take as its option
)
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def cell_text(table: Table, row: TableRow, column: str) -> str:
    """A cell as it is printed. The main score comes with its spread, as in `31.20 ± 0.15`."""
    value = row[column]
    if column in table.keys or not isinstance(value, float):
        return _on_one_line(as_typed_text(value))
    text = format(value, _NUMBER_STYLES.get(column, ".2f"))
    if column == table.title and row.get("spread") is not None:
        return f"{text} ± {row['spread']:.2f}"
    return text


def printed_columns(table: Table) -> list[str]:
    """The columns of a table that is meant for a reader, and not for a program."""
    return [name for name in table.rows[0] if name in table.keys or name not in _UNPRINTED_COLUMNS]


def is_text_column(table: Table, column: str) -> bool:
    """Whether a column is set flush left, unlike those of figures."""
    return column in table.keys or any(isinstance(row[column], str) for row in table.rows)


def _printed_cells(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    """The header and then each row, as escaped texts."""
    columns = printed_columns(table)
    cells = [[escape(column) for column in columns]]
    for row in table.rows:
        cells.append([escape(cell_text(table, row, column)) for column in columns])
    return cells


def _markdown_text(text: str) -> str:
    r"""A text with a backslash before all that would be markup.

    >>> print(_markdown_text("_a_ | pop_limit"))
    \_a\_ \| pop_limit
    """
    return _MARKDOWN_MARKUP.sub(r"\\\g<0>", _on_one_line(text))


def _as_markdown(table: Table) -> str:
    header, *rows = _printed_cells(table, _markdown_text)
    sides = ["left" if is_text_column(table, x) else "right" for x in printed_columns(table)]
    paragraphs = [tabulate(rows, header, "pipe", disable_numparse=True, colalign=sides)]
    paragraphs += [_markdown_text(note) for note in table.notes]
    paragraphs += [f"`{table.title}: {signature}`" for signature in table.signatures]
    return "\n\n".join(paragraphs)


def _latex_text(text: str) -> str:
    r"""A text that LaTeX prints as it stands.

    >>> print(_latex_text("50% --help"))
    50\% -{}-help
    """
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in text)
    return _LATEX_JOINS.sub("{}", escaped)


def _latex_row(cells: list[str], widths: list[int]) -> str:
    padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
    return " " + " & ".join(padded) + r" \\"


def _as_latex(table: Table) -> str:
    """A `tabular` with the rules of booktabs, and the notes as comments below it."""
    header, *rows = _printed_cells(table, _latex_text)
    widths = [len(cell) for cell in header]
    for row in rows:
        widths = [max(width, len(cell)) for width, cell in zip(widths, row, strict=True)]
    sides = "".join("l" if is_text_column(table, x) else "r" for x in printed_columns(table))
    lines = [r"\begin{tabular}{" + sides + "}", r"\toprule"]
    lines += [_latex_row(header, widths), r"\midrule"]
    lines += [_latex_row(row, widths) for row in rows]
    lines += [r"\bottomrule", r"\end{tabular}"]
    notes = table.notes + [f"{table.title}: {signature}" for signature in table.signatures]
    lines += [f"% {_on_one_line(note)}" for note in notes]
    return "\n".join(lines)


def _spreadsheet_cell(value: Any) -> str:
    """A cell of a CSV file. A text that starts like a formula gets a quote, or it would be run."""
    text = as_typed_text(value)
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        text = f"'{text}"
    return text.replace("\r", " ")


def _as_csv(table: Table, delimiter: str) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    writer.writerow(_spreadsheet_cell(column) for column in table.rows[0])
    for row in table.rows:
        writer.writerow(_spreadsheet_cell(value) for value in row.values())
    return stream.getvalue().rstrip("\n")


def as_json(data: Any) -> str:
    return json.dumps(data, ensure_ascii=False, indent=2)


def render(table: Table, style: str) -> str:
    """The table as a text. `style` is one of FORMATS_OF_TABLES."""
    if style == "json":
        return as_json(table.rows)
    if not table.rows:
        return ""
    if style == "csv":
        return _as_csv(table, ",")
    if style == "tsv":
        return _as_csv(table, "\t")
    if style == "latex":
        return _as_latex(table)
    return _as_markdown(table)
