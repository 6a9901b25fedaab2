"""A report's table as Markdown, LaTeX, CSV or JSON. Any text of a user's stays text."""

import csv
import io
import json
import re
from typing import Any

from tabulate import tabulate

from ebmt_torch.experiments.comparison import TableRow, as_typed_text
from ebmt_torch.experiments.table import RAW_P, Table

FORMATS_OF_TABLES = "markdown", "latex", "csv", "tsv", "json"
FOR_PROGRAMS = "spread", "low", "high", RAW_P  # a printed table has no column for these
_STYLES = {"difference": "+.2f", "p": ".3f", "seconds": ".0f"}  # other numbers get two decimals

# What Markdown would take for markup, as in `_a_` or `[a](b)`. That in `pop_limit` is none.
_MARKDOWN = re.compile(r"[\\|*`<&~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])|\[(?=\^)")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$"}
_LATEX |= {'"': r"\texttt{\char34}", "`": r"\textasciigrave{}"}
# Pairs that LaTeX would join into one sign, as `--`; and starts that it would give to `\\`.
_LATEX_JOINS = re.compile(r"(?<=-)(?=-)|(?<=')(?=')|(?<=,)(?=,)|^(?=[\[*])")


def cell_text(table: Table, row: TableRow, name: str) -> str:
    value = row[name]
    if name in table.keys or not isinstance(value, float):
        return " ".join(as_typed_text(value).split())
    text = format(value, _STYLES.get(name, ".2f"))
    spread = row.get("spread") if name == table.title else None
    return text if spread is None else f"{text} ± {spread:.2f}"


def printed_columns(table: Table) -> list[str]:
    return [name for name in table.rows[0] if name in table.keys or name not in FOR_PROGRAMS]


def is_text_column(table: Table, name: str) -> bool:
    return name in table.keys or any(isinstance(row[name], str) for row in table.rows)


def _printed_cells(table: Table) -> list[list[str]]:
    names = printed_columns(table)
    return [names, *([cell_text(table, row, name) for name in names] for row in table.rows)]


def _markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.split()))


def _as_markdown(table: Table) -> str:
    header, *rows = ([_markdown_text(cell) for cell in row] for row in _printed_cells(table))
    sides = ["left" if is_text_column(table, x) else "right" for x in printed_columns(table)]
    text = tabulate(rows, header, "pipe", disable_numparse=True, colalign=sides)
    signatures = [f"`{table.title}: {signature}`" for signature in table.signatures]
    return "\n\n".join([text, *map(_markdown_text, table.notes), *signatures])


def _latex_text(text: str) -> str:
    return _LATEX_JOINS.sub("{}", "".join(_LATEX.get(character, character) for character in text))


def _as_latex(table: Table) -> str:
    cells = [list(map(_latex_text, row)) for row in _printed_cells(table)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    header, *rows = (" " + " & ".join(map(str.ljust, row, widths)) + r" \\" for row in cells)
    sides = "".join("l" if is_text_column(table, x) else "r" for x in printed_columns(table))
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", header, r"\midrule", *rows]
    lines += [r"\bottomrule", r"\end{tabular}"]
    notes = [*table.notes, *(f"{table.title}: {signature}" for signature in table.signatures)]
    return "\n".join(lines + ["% " + " ".join(note.split()) for note in notes])


def _spreadsheet_cell(value: Any) -> str:
    """A spreadsheet would run a text that starts like a formula, even after a tab."""
    if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@＝＋－＠")):
        return f"'{value}"
    return as_typed_text(value)


def _as_csv(table: Table, delimiter: str) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    for row in (table.rows[0], *(row.values() for row in table.rows)):
        writer.writerow(_spreadsheet_cell(value).replace("\r", " ") for value in row)
    return stream.getvalue().rstrip("\n")


def as_json(data: Any) -> str:
    return json.dumps(data, ensure_ascii=False, indent=2)


def render(table: Table, style: str) -> str:
    """`style` is one of FORMATS_OF_TABLES."""
    if style == "json":
        return as_json(table.rows)
    if not table.rows:
        return ""
    if style in ("csv", "tsv"):
        return _as_csv(table, "," if style == "csv" else "\t")
    return _as_latex(table) if style == "latex" else _as_markdown(table)
