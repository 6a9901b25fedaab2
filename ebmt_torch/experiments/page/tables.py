"""A section's table as HTML, with a bar for its main figure.

A system has one colour on the whole page, by its position in the list of all `systems`.
"""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple

from ebmt_torch.experiments.comparison import System, TableRow
from ebmt_torch.experiments.rendering import cell_text, is_text_column
from ebmt_torch.experiments.table import Table

COLOURS = 8  # as in style.css
_BAR_WIDTH = 100  # pixels
_SIGNIFICANCE_LEVEL = 0.05  # a p below this is in bold
_FIXED_SPACE = "\u00a0"  # at which no line is broken


class _Entry(NamedTuple):
    """A row of a table, with the system that it is about."""

    row: TableRow
    system: System


def _entries(table: Table) -> list[_Entry]:
    return [_Entry(row, system) for row, system in zip(table.rows, table.systems, strict=True)]


def isolated(text: str) -> str:
    """The HTML of a user's text. If it runs from right to left, it turns nothing around it."""
    return f"<bdi>{escape(text)}</bdi>"


def name_tag(name: str, colour: int) -> str:
    """The HTML of a system's name, after a dot in its colour."""
    return f'<span class="name c{colour % COLOURS}">{isolated(name)}</span>'


def _bar(row: TableRow, title: str, largest: float, colour: int) -> str:
    """An SVG bar for the figure in the column `title`, with its interval if it has one."""
    if row.get(title) is None:
        return ""
    scale = _BAR_WIDTH / (largest or 1)
    shapes = f'<rect class="drawn" y="2" height="9" width="{scale * row[title]:.1f}" opacity=".6"/>'
    if row.get("low") is not None:
        low = scale * row["low"]
        high = scale * row["high"]
        # A line from `low` to `high`, with an upright stroke at each end.
        shapes += f'<path d="M{low:.1f} 3v7m0 -3.5H{high:.1f}m0 -3.5v7" stroke="#1f2328"/>'
    return f'<svg class="c{colour % COLOURS}" width="{_BAR_WIDTH + 2}" height="13">{shapes}</svg>'


def _cell(table: Table, row: TableRow, column: str) -> str:
    text = cell_text(table, row, column)
    if is_text_column(table, column):
        return f'<td class="text">{isolated(text)}</td>'
    text = text.replace(" ", _FIXED_SPACE)
    is_significant = column == "p" and row["p"] is not None and row["p"] < _SIGNIFICANCE_LEVEL
    return f"<td><b>{text}</b></td>" if is_significant else f"<td>{text}</td>"


def _interval(row: TableRow) -> str:
    if row.get("low") is None:
        return ""
    return f"{row['low']:.1f} to {row['high']:.1f}".replace(" ", _FIXED_SPACE)


def _headings(table: Table, group: str | None, columns: Sequence[str], has_intervals: bool) -> str:
    names = [group, "system"] if group else ["system"]
    headings = [f'<th class="text">{isolated(name)}</th>' for name in names]
    for column in columns:
        attribute = ' class="text"' if is_text_column(table, column) else ""
        headings.append(f"<th{attribute}>{escape(column)}</th>")
        if column == table.title:
            headings.append("<th></th>")  # over the bars
            if has_intervals:
                headings.append("<th>95% interval</th>")
    return "".join(headings)


def bar_table(
    table: Table, group: str | None, columns: Sequence[str], systems: Sequence[System]
) -> Iterator[str]:
    """The HTML of these columns, with a row for each system under each value of the key `group`."""
    bar_ends = [row.get("high") or row.get(table.title) or 0 for row in table.rows]
    largest = max(bar_ends, default=0)
    has_intervals = group is None and "low" in table.rows[0]
    yield f'<div class="wide"><table><tr>{_headings(table, group, columns, has_intervals)}</tr>'

    def value_of_group(entry: _Entry) -> str:
        return entry.row.get(group, "") if group else ""

    for value, entries in groupby(_entries(table), value_of_group):
        for number, (row, system) in enumerate(entries):
            is_first = number == 0
            colour = systems.index(system)
            cells = []
            if group:
                label = value if is_first else ""
                cells.append(f'<td class="text slice">{isolated(label)}</td>')
            cells.append(f'<td class="text">{name_tag(system.name, colour)}</td>')
            for column in columns:
                cells.append(_cell(table, row, column))
                if column == table.title:
                    cells.append(f"<td>{_bar(row, column, largest, colour)}</td>")
                    if has_intervals:
                        cells.append(f"<td>{_interval(row)}</td>")
            opening = '<tr class="first">' if is_first else "<tr>"
            yield opening + "".join(cells) + "</tr>"
    yield "</table></div>"


def ngram_cards(table: Table, systems: Sequence[System]) -> Iterator[str]:
    """The HTML of the table of n-grams: a short list for each system against another."""

    def rivals(entry: _Entry) -> tuple[System, str]:
        return entry.system, entry.row["against"]

    yield '<div class="cards">'
    for (winner, loser_name), entries in groupby(_entries(table), rivals):
        winner_tag = name_tag(winner.name, systems.index(winner))
        yield f"<div><p>{winner_tag} <small>against {isolated(loser_name)}</small></p><table>"
        for row, _ in entries:
            ours = round(row["right"], 1)
            theirs = round(row["theirs"], 1)
            counts = f"{ours:g} : {theirs:g}".replace(" ", _FIXED_SPACE)
            yield f'<tr><td class="text">{isolated(row["n-gram"])}</td><td>{counts}</td></tr>'
        yield "</table><p></p></div>"
    yield "</div>"
