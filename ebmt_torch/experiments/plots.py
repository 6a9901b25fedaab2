"""Plotting a table's score against one of its columns, with matplotlib."""

import io
from itertools import chain

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.experiments.comparison import TableRow, as_typed_text
from ebmt_torch.experiments.table import Table

Lines = dict[str, list[TableRow]]  # for each line of a plot, by its name: a row for each point


def lines_along(table: Table, column: str) -> Lines:
    """The lines of a plot over `column`. Each joins the scored rows that differ only in that."""
    lines: Lines = {}
    for row in table.rows:
        if row[table.title] is None or row[column] is None:
            continue
        other_keys = [key for key in table.keys if key != column and row[key] is not None]
        name = ", ".join(f"{key}={as_typed_text(row[key])}" for key in other_keys)
        lines.setdefault(name, []).append(row)
    if is_numeric(lines, column):
        for rows in lines.values():
            rows.sort(key=lambda row: row[column])
    return lines


def rows_of(lines: Lines) -> list[TableRow]:
    """The points of all the lines."""
    return list(chain.from_iterable(lines.values()))


def is_numeric(lines: Lines, column: str) -> bool:
    """Whether all points have a number in this column. `type` tells a bool from an int."""
    return all(type(row[column]) in (int, float) for row in rows_of(lines))


def _escaped(text: str) -> str:
    return text.replace("$", r"\$")  # matplotlib reads mathematics between two of them


def plot(table: Table, column: str | None, suffix: str) -> bytes:
    """A plot of the score over `column`, which is by default the last key that varies.

    It gives the bytes of a file, of the kind that a `suffix` such as `.png` names.
    """
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise EbmtError("plot= needs `pip install 'ebmt-torch[plot]'`") from None
    column = column or table.keys[-1]
    require_choice("x", column, list(table.rows[0]))
    if table.title not in table.rows[0]:
        raise EbmtError("plot= needs a finished run with a test set; give it data.test")
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    lines = lines_along(table, column)
    has_numbers = is_numeric(lines, column)
    style = "o-" if has_numbers else "o"  # points are joined only if they have an order
    drawn = []
    for rows in lines.values():
        values = [row[column] for row in rows]
        if not has_numbers:
            values = [_escaped(as_typed_text(value)) for value in values]
        scores = [row[table.title] for row in rows]
        spreads = [row.get("spread") or 0 for row in rows]
        drawn.append(axes.errorbar(values, scores, spreads, fmt=style, capsize=3))
    axes.set(xlabel=_escaped(column), ylabel=_escaped(table.title))
    names = [_escaped(name) for name in lines]
    if any(names):
        axes.legend(drawn, names, fontsize="small")
    image = io.BytesIO()
    figure.savefig(image, format=suffix.removeprefix("."))
    return image.getvalue()
