"""A report's table as Markdown, LaTeX, CSV or JSON, and as a plot."""

import csv
import io
import json
import re
from typing import Any

from tabulate import tabulate

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.experiments.table import Table, TableRow

FORMATS_OF_TABLES = "markdown", "latex", "csv", "json"
_STYLES = {"difference": "+.2f", "p": ".3f", "seconds": ".0f"}  # other numbers get two decimals


def _setting(value: Any) -> str:
    """As it is written on the command line."""
    if isinstance(value, list):
        return f"[{','.join(map(str, value))}]"
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _cell(table: Table, row: TableRow, name: str) -> str:
    if name in table.keys or not isinstance(value := row[name], float):
        return " ".join(_setting(row[name]).split())
    spread = row.get("spread") if name == table.title else None
    return format(value, _STYLES.get(name, ".2f")) + ("" if spread is None else f" ± {spread:.2f}")


def _as_text(table: Table, is_latex: bool) -> str:
    names = [name for name in table.rows[0] if name != "spread"]
    cells = [names, *([_cell(table, row, name) for name in names] for row in table.rows)]
    if not is_latex:  # tabulate escapes only for LaTeX
        cells = [[re.sub(r"[\\|*`<&]|\](?=\()", r"\\\g<0>", x) for x in row] for row in cells]
    sides = ["left" if name in (*table.keys, "status") else "right" for name in names]
    style = "latex_booktabs" if is_latex else "pipe"
    text = tabulate(cells[1:], cells[0], style, disable_numparse=True, colalign=sides)
    notes = [f"{table.title}: {signature}" for signature in table.signatures]
    if is_latex:
        # After the end of a row, LaTeX would take a bracket for the height of a gap.
        text = re.sub(r"(?m)^ ([\[*])", r" {}\1", text).replace("±", r"$\pm$")
        return "\n".join([text, *(f"% {note}" for note in notes)])
    return "\n\n".join([text, *(f"`{note}`" for note in notes)])


def _as_csv(table: Table) -> str:
    def cell(value: Any) -> Any:
        """A spreadsheet would run a text that starts like a formula."""
        is_formula = isinstance(value, str) and value.startswith(tuple("=+-@"))
        return f"'{value}" if is_formula else _setting(value)

    stream = io.StringIO()
    rows = [table.rows[0], *(row.values() for row in table.rows)]
    csv.writer(stream, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return stream.getvalue().rstrip("\n")


def render(table: Table, style: str) -> str:
    """`style` is one of FORMATS_OF_TABLES."""
    if style == "json":
        return json.dumps(table.rows, ensure_ascii=False, indent=2)
    return _as_csv(table) if style == "csv" else _as_text(table, style == "latex")


def _lines(table: Table, x: str, y: str) -> dict[str, list[TableRow]]:
    """By their names: the rows that differ only in `x`."""
    lines: dict[str, list[TableRow]] = {}
    for row in (row for row in table.rows if row[y] is not None and row[x] is not None):
        name = ", ".join(
            f"{k}={_setting(row[k])}" for k in table.keys if k != x and row[k] is not None
        )
        lines.setdefault(name, []).append(row)
    return lines


def plot(table: Table, x: str | None, suffix: str) -> bytes:
    """The score against a column, by default the last that varies, as a file of this kind."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise EbmtError("plot= needs `pip install 'ebmt-torch[plot]'`") from None
    columns, x = list(table.rows[0]), x or table.keys[-1]
    require_choice("x", x, columns)
    if (y := table.title) not in columns:
        raise EbmtError("plot= needs a finished run with a test set; give it data.test")
    figure, data = Figure(figsize=(6, 4), layout="constrained"), io.BytesIO()
    axes, lines = figure.subplots(), _lines(table, x, y)
    is_numeric = all(type(row[x]) in (int, float) for rows in lines.values() for row in rows)
    for name, rows in lines.items():
        rows = sorted(rows, key=lambda row: row[x]) if is_numeric else rows
        xs = [row[x] if is_numeric else _setting(row[x]).replace("$", r"\$") for row in rows]
        spreads = [row.get("spread") or 0 for row in rows]
        style, label = "o-" if is_numeric else "o", name.replace("$", r"\$")
        axes.errorbar(xs, [row[y] for row in rows], spreads, fmt=style, label=label, capsize=3)
    axes.set(xlabel=x, ylabel=y)
    if any(lines):
        axes.legend(fontsize="small")
    figure.savefig(data, format=suffix.removeprefix("."))
    return data.getvalue()
