"""The score over each swept key, as SVG."""

from collections.abc import Iterator
from html import escape

from ebmt_torch.experiments.comparison import as_typed_text
from ebmt_torch.experiments.page.tables import COLOURS, name_tag
from ebmt_torch.experiments.plots import Lines, is_numeric, lines_along
from ebmt_torch.experiments.table import Table

# pixels
_WIDTH = 520
_HEIGHT = 230
# the edges of the area that is drawn in
_LEFT = 70
_RIGHT = 480
_TOP = 10
_BOTTOM = 190
_GRID_LINES = 5
_LONGEST_TICK = 14  # characters


def _curve(lines: Lines, key: str, title: str) -> Iterator[str]:
    """The values of the key are evenly spaced, as sweeps mostly grow by factors."""
    rows = [row for each in lines.values() for row in each]
    has_numbers = is_numeric(lines, key)
    ordered = sorted(rows, key=lambda row: row[key]) if has_numbers else rows
    ticks = list(dict.fromkeys(as_typed_text(row[key]) for row in ordered))
    step = (_RIGHT - _LEFT) / (len(ticks) - 1)
    xs = {tick: _LEFT + step * number for number, tick in enumerate(ticks)}
    lowest = min(min(row["low"], row[title]) for row in rows)
    span = max(max(row["high"], row[title]) for row in rows) - lowest or 1

    def y(score: float) -> str:
        return f"{_BOTTOM - (_BOTTOM - _TOP) * (score - lowest) / span:.1f}"

    yield f'<div class="wide"><svg width="{_WIDTH}" height="{_HEIGHT}" text-anchor="middle">'
    for number in range(_GRID_LINES):
        score = lowest + span * number / (_GRID_LINES - 1)
        yield f'<path class="grid" d="M{_LEFT - 20} {y(score)}H{_RIGHT + 20}"/>'
        yield f'<text x="{_LEFT - 44}" y="{y(score)}" dy="4">{score:.1f}</text>'
    for tick in ticks[:: len(ticks) // 9 + 1]:
        yield f'<text x="{xs[tick]:.1f}" y="{_BOTTOM + 17}">{escape(tick[:_LONGEST_TICK])}</text>'
    yield f'<text x="{(_LEFT + _RIGHT) // 2}" y="{_HEIGHT - 6}">{escape(key)}</text>'
    for colour, members in enumerate(lines.values()):
        yield f'<g class="c{colour % COLOURS}">'
        points = []
        for row in members:
            x = f"{xs[as_typed_text(row[key])] + 4 * colour - 2 * (len(lines) - 1):.1f}"
            points.append(f"{x},{y(row[title])}")
            yield f'<path class="drawn" d="M{x} {y(row["low"])}V{y(row["high"])}" opacity=".5"/>'
            label = escape(f"{as_typed_text(row[key])}: {row[title]:.2f}")
            yield f'<circle class="drawn" cx="{x}" cy="{y(row[title])}" r="3">'
            yield f"<title>{label}</title></circle>"
        if has_numbers:
            yield f'<polyline class="drawn" points="{" ".join(points)}"/>'
        yield "</g>"
    legend = (name_tag(name, colour) for colour, name in enumerate(lines) if name)
    yield f"</svg><p>{' &emsp; '.join(legend)}</p></div>"


def curves(table: Table) -> Iterator[str]:
    """One for each setting that two rows with a score differ in."""
    if table.title not in table.rows[0]:
        return
    for key in (key for key in table.keys if key not in ("label", "model")):
        lines = lines_along(table, key)
        if len({as_typed_text(row[key]) for rows in lines.values() for row in rows}) > 1:
            yield from _curve(lines, key, table.title)
