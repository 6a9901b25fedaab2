"""A small SVG plot of the score over each setting that an experiment varies.

A plot's `Lines` each join the rows that differ only in that setting. A table's `title` is the name
of its score, such as BLEU, and so of the column that has it.

Each row of the table is a point with a bar for its confidence interval, from `low` to `high`. In
SVG, y grows downwards. A path `Mx y` moves to a point, and `Hx` or `Vy` draws a line from there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

from ebmt_torch.experiments.comparison import TableRow, as_typed_text
from ebmt_torch.experiments.page.tables import COLOURS, name_tag
from ebmt_torch.experiments.plots import Lines, is_numeric, lines_along, rows_of
from ebmt_torch.experiments.table import Table

# The size of a plot, and the edges of the area that is drawn in. All are in pixels.
_WIDTH = 520
_HEIGHT = 230
_LEFT = 70
_RIGHT = 480
_TOP = 10
_BOTTOM = 190

_GRID_LINES = 5
_MOST_TICKS = 9
_LONGEST_TICK = 14  # characters


@dataclass(frozen=True)
class _Axes:
    """Where the values of a key and the scores lie in a plot."""

    key: str
    title: str  # the column of the score
    tick_x: dict[str, float]  # for each value of the key, as a text
    lowest_score: float
    score_range: float

    def y_of(self, score: float) -> str:
        height = (_BOTTOM - _TOP) * (score - self.lowest_score) / self.score_range
        return f"{_BOTTOM - height:.1f}"


def _axes_for(lines: Lines, key: str, title: str) -> _Axes:
    """Axes that hold all points. The values are evenly spaced, as sweeps mostly grow by factors."""
    rows = rows_of(lines)
    if is_numeric(lines, key):
        rows.sort(key=lambda row: row[key])
    ticks = list(dict.fromkeys(as_typed_text(row[key]) for row in rows))  # each once, in order
    step = (_RIGHT - _LEFT) / (len(ticks) - 1)
    tick_x = {tick: _LEFT + step * number for number, tick in enumerate(ticks)}
    lowest = min(min(row["low"], row[title]) for row in rows)
    highest = max(max(row["high"], row[title]) for row in rows)
    score_range = highest - lowest if highest != lowest else 1
    return _Axes(key, title, tick_x, lowest, score_range)


def _grid(axes: _Axes) -> Iterator[str]:
    """The grid lines, and the labels of both axes."""
    for number in range(_GRID_LINES):
        score = axes.lowest_score + axes.score_range * number / (_GRID_LINES - 1)
        grid_y = axes.y_of(score)
        yield f'<path class="grid" d="M{_LEFT - 20} {grid_y}H{_RIGHT + 20}"/>'
        yield f'<text x="{_LEFT - 44}" y="{grid_y}" dy="4">{score:.1f}</text>'
    ticks = list(axes.tick_x)
    step = len(ticks) // _MOST_TICKS + 1
    for tick in ticks[::step]:
        label = escape(tick[:_LONGEST_TICK])
        yield f'<text x="{axes.tick_x[tick]:.1f}" y="{_BOTTOM + 17}">{label}</text>'
    yield f'<text x="{(_LEFT + _RIGHT) // 2}" y="{_HEIGHT - 6}">{escape(axes.key)}</text>'


def _line(rows: list[TableRow], axes: _Axes, shift: int, is_joined: bool) -> Iterator[str]:
    """The points of one line with their intervals, `shift` pixels to the right of their ticks."""
    points = []
    for row in rows:
        tick = as_typed_text(row[axes.key])
        score = row[axes.title]
        point_x = f"{axes.tick_x[tick] + shift:.1f}"
        point_y = axes.y_of(score)
        points.append(f"{point_x},{point_y}")
        interval = f"M{point_x} {axes.y_of(row['low'])}V{axes.y_of(row['high'])}"
        tooltip = escape(f"{tick}: {score:.2f}")
        yield f'<path class="drawn" d="{interval}" opacity=".5"/>'
        yield f'<circle class="drawn" cx="{point_x}" cy="{point_y}" r="3">'
        yield f"<title>{tooltip}</title></circle>"
    if is_joined:
        yield f'<polyline class="drawn" points="{" ".join(points)}"/>'


def _plot(lines: Lines, key: str, title: str) -> Iterator[str]:
    axes = _axes_for(lines, key, title)
    has_numbers = is_numeric(lines, key)
    yield f'<div class="wide"><svg width="{_WIDTH}" height="{_HEIGHT}" text-anchor="middle">'
    yield from _grid(axes)
    for number, rows in enumerate(lines.values()):
        shift = 4 * number - 2 * (len(lines) - 1)  # so that the intervals do not hide each other
        yield f'<g class="c{number % COLOURS}">'
        yield from _line(rows, axes, shift, is_joined=has_numbers)
        yield "</g>"
    legend = [name_tag(name, number) for number, name in enumerate(lines) if name]
    yield f"</svg><p>{' &emsp; '.join(legend)}</p></div>"


def curves(table: Table) -> Iterator[str]:
    """The HTML of a plot for each setting that two rows with a score differ in."""
    if table.title not in table.rows[0]:
        return
    for key in table.keys:
        if key in ("label", "model"):
            continue
        lines = lines_along(table, key)
        values = {as_typed_text(row[key]) for row in rows_of(lines)}
        if len(values) > 1:
            yield from _plot(lines, key, table.title)
