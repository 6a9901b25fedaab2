"""A table's score against one of its columns."""

import io

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.experiments.comparison import TableRow, as_typed_text
from ebmt_torch.experiments.table import Table

Lines = dict[str, list[TableRow]]


def lines_along(table: Table, x: str) -> Lines:
    """By their names: the rows with a score that differ only in the column `x`."""
    lines: Lines = {}
    for row in table.rows:
        if row[table.title] is not None and row[x] is not None:
            keys = [key for key in table.keys if key != x and row[key] is not None]
            name = ", ".join(f"{key}={as_typed_text(row[key])}" for key in keys)
            lines.setdefault(name, []).append(row)
    if is_numeric(lines, x):
        return {name: sorted(rows, key=lambda row: row[x]) for name, rows in lines.items()}
    return lines


def is_numeric(lines: Lines, x: str) -> bool:
    return all(type(row[x]) in (int, float) for rows in lines.values() for row in rows)


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # matplotlib reads mathematics between two of them


def plot(table: Table, x: str | None, suffix: str) -> bytes:
    """As a file of this kind. By default `x` is the last key that varies."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise EbmtError("plot= needs `pip install 'ebmt-torch[plot]'`") from None
    x = x or table.keys[-1]
    require_choice("x", x, list(table.rows[0]))
    if table.title not in table.rows[0]:
        raise EbmtError("plot= needs a finished run with a test set; give it data.test")
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    lines = lines_along(table, x)
    has_numbers = is_numeric(lines, x)
    drawn = []
    for rows in lines.values():
        xs = [row[x] if has_numbers else _literal(as_typed_text(row[x])) for row in rows]
        ys = [row[table.title] for row in rows]
        spreads = [row.get("spread") or 0 for row in rows]
        drawn.append(axes.errorbar(xs, ys, spreads, fmt="o-" if has_numbers else "o", capsize=3))
    axes.set(xlabel=_literal(x), ylabel=_literal(table.title))
    if any(lines):
        axes.legend(drawn, list(map(_literal, lines)), fontsize="small")
    data = io.BytesIO()
    figure.savefig(data, format=suffix.removeprefix("."))
    return data.getvalue()
