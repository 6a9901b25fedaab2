"""A section's table as HTML, with a bar for its main figure."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby

from ebmt_torch.experiments.comparison import System, TableRow
from ebmt_torch.experiments.rendering import cell_text, is_text_column
from ebmt_torch.experiments.table import Table

COLOURS = 8  # as in style.css
_BAR_WIDTH = 100  # pixels
_LEVEL = 0.05  # a p below this is in bold


def isolated(text: str) -> str:
    """Text that runs from right to left must not turn what stands around it."""
    return f"<bdi>{escape(text)}</bdi>"


def name_tag(name: str, colour: int) -> str:
    return f'<span class="name c{colour % COLOURS}">{isolated(name)}</span>'


def _bar(row: TableRow, title: str, largest: float, colour: int) -> str:
    """With its interval, if it has one."""
    if row.get(title) is None:
        return ""
    scale = _BAR_WIDTH / (largest or 1)
    shapes = f'<rect class="drawn" y="2" height="9" width="{scale * row[title]:.1f}" opacity=".6"/>'
    if row.get("low") is not None:
        low = scale * row["low"]
        high = scale * row["high"]
        shapes += f'<path d="M{low:.1f} 3v7m0 -3.5H{high:.1f}m0 -3.5v7" stroke="#1f2328"/>'
    return f'<svg class="c{colour % COLOURS}" width="{_BAR_WIDTH + 2}" height="13">{shapes}</svg>'


def _cell(table: Table, row: TableRow, name: str) -> str:
    text = cell_text(table, row, name)
    if is_text_column(table, name):
        return f'<td class="text">{isolated(text)}</td>'
    text = text.replace(" ", "\u00a0")
    is_significant = name == "p" and row[name] is not None and row[name] < _LEVEL
    return f"<td><b>{text}</b></td>" if is_significant else f"<td>{text}</td>"


def _interval(row: TableRow) -> str:
    return "" if row.get("low") is None else f"{row['low']:.1f}\u00a0to\u00a0{row['high']:.1f}"


def bar_table(
    table: Table, group: str | None, columns: Sequence[str], systems: Sequence[System]
) -> Iterator[str]:
    """A row for each system under each value of `group`. `systems` give the colours."""
    largest = max((row.get("high") or row.get(table.title) or 0 for row in table.rows), default=0)
    has_intervals = group is None and "low" in table.rows[0]
    headings = [f'<th class="text">{isolated(name)}</th>' for name in (group, "system") if name]
    for name in columns:
        side = ' class="text"' if is_text_column(table, name) else ""
        headings.append(f"<th{side}>{escape(name)}</th>")
        if name == table.title:
            headings.append("<th></th><th>95% interval</th>" if has_intervals else "<th></th>")
    yield f'<div class="wide"><table><tr>{"".join(headings)}</tr>'
    rows = zip(table.rows, table.systems, strict=True)
    for value, members in groupby(rows, lambda each: each[0].get(group or "", "")):
        for number, (row, system) in enumerate(members):
            colour = systems.index(system)
            cells = [f'<td class="text">{name_tag(system.name, colour)}</td>']
            if group:
                cells.insert(0, f'<td class="text slice">{isolated("" if number else value)}</td>')
            for name in columns:
                cells.append(_cell(table, row, name))
                if name == table.title:
                    cells.append(f"<td>{_bar(row, name, largest, colour)}</td>")
                    cells += [f"<td>{_interval(row)}</td>"] if has_intervals else []
            yield ("<tr>" if number else '<tr class="first">') + "".join(cells) + "</tr>"
    yield "</table></div>"


def ngram_cards(table: Table, systems: Sequence[System]) -> Iterator[str]:
    """A short list for each system against another."""
    yield '<div class="cards">'
    rows = zip(table.rows, table.systems, strict=True)
    for (system, loser), members in groupby(rows, lambda each: (each[1], each[0]["against"])):
        winner = name_tag(system.name, systems.index(system))
        yield f"<div><p>{winner} <small>against {isolated(loser)}</small></p><table>"
        for row, _ in members:
            counts = f"{round(row['right'], 1):g}\u00a0:\u00a0{round(row['theirs'], 1):g}"
            yield f'<tr><td class="text">{isolated(row["n-gram"])}</td><td>{counts}</td></tr>'
        yield "</table><p></p></div>"
    yield "</div>"
