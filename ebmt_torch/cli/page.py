"""Explanations as one self-contained HTML page. All text from a user passes through `escape`."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from html import escape
from itertools import accumulate
from unicodedata import east_asian_width

from ebmt_torch.components.component import Record

HEAD = """<!DOCTYPE html>
<html><head><meta charset="utf-8"><title>Translations</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff;
       max-width: 62rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
section { border-top: 1px solid #d0d7de; padding: .8rem 0 }
h2 { font-size: 1.15rem; margin: 0 } h2 + p { font-size: 1.15rem; margin: 0 }
small, th, summary { color: #59636e; font-weight: normal; font-size: .85rem }
table { border-collapse: collapse } td, th { padding: .15rem 1rem .15rem 0; text-align: left }
th, td:first-child { white-space: nowrap }
del { background: #ffd7d5 } ins { background: #c8f0d0; text-decoration: none }
figure { margin: .3rem 0; overflow-x: auto }
text { font: 15px monospace; text-anchor: middle } line { stroke: #8c959f }
path { stroke: #0969da; fill: none; stroke-opacity: .7 }
</style></head><body>
<small>Grey lines link words to their translations. Blue arcs join collocates. An example shows
what was <del>taken out</del> and <ins>put in</ins>.</small>"""
FOOT = "</body></html>"

_CHARACTER_WIDTH = 9  # pixels, in the diagram's monospace font
_PADDING = 14  # pixels between two tokens
_SOURCE_LINE = 45  # pixels from the top, leaving room for the arcs above
_TARGET_LINE = 100  # likewise
_HEIGHT = 135  # pixels
_TALLEST_ARC = 56  # pixels; a taller one would leave the diagram


def _diagram(record: Record) -> Iterator[str]:
    centres = []
    extent = 0
    for side in ("source", "target"):
        widths = [
            _CHARACTER_WIDTH * sum(1 + (east_asian_width(c) in "WF") for c in token) + _PADDING
            for token in record[f"{side}_tokens"]
        ]
        centres.append([end - w // 2 for end, w in zip(accumulate(widths), widths, strict=True)])
        extent = max(extent, sum(widths))
    yield f'<figure><svg width="{extent}" height="{_HEIGHT}">'
    for i, j in record["alignment"]:
        top = _SOURCE_LINE + 6
        bottom = _TARGET_LINE - 17
        yield f'<line x1="{centres[0][i]}" y1="{top}" x2="{centres[1][j]}" y2="{bottom}"/>'
    rows = ("source", _SOURCE_LINE, -15, -1), ("target", _TARGET_LINE, 6, 1)
    for (side, line, margin, outward), xs in zip(rows, centres, strict=True):
        for x, token in zip(xs, record[f"{side}_tokens"], strict=True):
            yield f'<text x="{x}" y="{line}">{escape(token)}</text>'
        for i, j, strength in record[f"{side}_collocations"]:
            y = line + margin
            bulge = outward * min(12 + 12 * (j - i), _TALLEST_ARC)
            curve = f"M{xs[i]} {y} Q{(xs[i] + xs[j]) // 2} {y + bulge} {xs[j]} {y}"
            yield f'<path d="{curve}" stroke-width="{1 + 4 * strength:.1f}">'
            yield f"<title>r = {strength}</title></path>"
    yield "</svg></figure>"


def _difference(old: Sequence[str], new: Sequence[str]) -> str:
    first, second = ([token.lower() for token in side] for side in (old, new))
    pieces = []
    for kind, a, b, c, d in SequenceMatcher(None, first, second, autojunk=False).get_opcodes():
        before = escape(" ".join(old[a:b]))
        after = escape(" ".join(new[c:d]))
        changes = [f"<del>{before}</del>"] * (a < b) + [f"<ins>{after}</ins>"] * (c < d)
        pieces += [before] if kind == "equal" else changes
    return " ".join(pieces)


def _table(header: Collection[str], rows: Sequence[Sequence[str]]) -> str:
    """The cells are HTML already."""
    lines = ["".join(f"<th>{cell}</th>" for cell in header)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _example_row(record: Record, example: Record) -> list[str]:
    start, end = example["span"]
    own = [j for i, j in record["alignment"] if start <= i < end]
    whole = not own or end - start == len(record["source_tokens"])
    target = record["target_tokens"][slice(None) if whole else slice(min(own), max(own) + 1)]
    return [
        f"{example['match']:.0%}" + " <small>used</small>" * example["used"],
        _difference(example["source_tokens"], record["source_tokens"][start:end]),
        _difference(example["target_tokens"], target),
    ]


def section(record: Record, weights: Mapping[str, float]) -> Iterator[str]:
    stored = " <small>stored translation</small>" * record["exact_match"]
    yield f"<section><h2>{escape(record['source'])}</h2><p>{escape(record['text'])}{stored}</p>"
    for doubt in record["doubts"]:
        yield f"<p><mark>This translation {escape(doubt)}.</mark></p>"
    if record["source_tokens"]:
        yield "".join(_diagram(record))
    if record["examples"]:
        rows = [_example_row(record, example) for example in record["examples"]]
        yield _table(("match", "example", "its translation"), rows)
    if record["notes"]:
        notes = {name: json.dumps(x, ensure_ascii=False) for name, x in record["notes"].items()}
        yield _table(("component", "note"), [(name, escape(x)) for name, x in notes.items()])
    if others := record.get("nbest", [])[1:]:
        yield _table(
            ("score", "alternative"), [(f"{x['score']:.2f}", escape(x["text"])) for x in others]
        )
    if record["features"]:
        values = [(name, x, weights[name]) for name, x in record["features"].items() if x]
        cells = [(escape(name), f"{x:.2f}", f"{w:.2f}", f"{x * w:.2f}") for name, x, w in values]
        yield f"<details><summary>score {record['score']:.2f}</summary>"
        yield _table(("feature", "value", "weight", "product"), cells) + "</details>"
    yield "</section>"
