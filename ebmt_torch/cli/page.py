"""The page of `ebmt translate format=html`, which explains each translation.

It is HEAD, a `section` for each sentence, and FOOT. A *record* is what `Translator.explain` says of
one sentence. All text from a user passes through `escape`.
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from html import escape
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
_HEIGHT = 135  # pixels
_TALLEST_ARC = 56  # pixels; a taller one would leave the diagram


@dataclass(frozen=True)
class _Side:
    """Where the tokens of one language stand in a diagram, in pixels from its top."""

    name: str
    text_y: int
    link_y: int  # where the lines to the other side start
    arc_y: int  # where the arcs between collocates start
    arc_direction: int  # -1 for up, and 1 for down


_SOURCE = _Side("source", text_y=45, link_y=51, arc_y=30, arc_direction=-1)
_TARGET = _Side("target", text_y=100, link_y=83, arc_y=106, arc_direction=1)


def _token_width(token: str) -> int:
    """In pixels, with its padding. A wide character, such as a Chinese one, counts twice."""
    columns = sum(2 if east_asian_width(character) in "WF" else 1 for character in token)
    return _CHARACTER_WIDTH * columns + _PADDING


def _lay_out(tokens: Sequence[str]) -> tuple[list[int], int]:
    """The x of the centre of each token in a row, and the width of that row."""
    centres = []
    end = 0
    for token in tokens:
        width = _token_width(token)
        end += width
        centres.append(end - width // 2)
    return centres, end


def _tokens_and_arcs(record: Record, side: _Side, centres: Sequence[int]) -> Iterator[str]:
    for centre, token in zip(centres, record[f"{side.name}_tokens"], strict=True):
        yield f'<text x="{centre}" y="{side.text_y}">{escape(token)}</text>'
    for first, second, strength in record[f"{side.name}_collocations"]:
        left = centres[first]
        right = centres[second]
        height = min(12 + 12 * (second - first), _TALLEST_ARC)
        peak_y = side.arc_y + side.arc_direction * height
        # A curve from the left word to the right one, which is pulled towards the peak.
        curve = f"M{left} {side.arc_y} Q{(left + right) // 2} {peak_y} {right} {side.arc_y}"
        yield f'<path d="{curve}" stroke-width="{1 + 4 * strength:.1f}">'
        yield f"<title>r = {strength}</title></path>"


def _diagram(record: Record) -> Iterator[str]:
    """An SVG of the source above its translation, with their links and their collocations."""
    source_centres, source_width = _lay_out(record["source_tokens"])
    target_centres, target_width = _lay_out(record["target_tokens"])
    yield f'<figure><svg width="{max(source_width, target_width)}" height="{_HEIGHT}">'
    for source_position, target_position in record["alignment"]:
        top = f'x1="{source_centres[source_position]}" y1="{_SOURCE.link_y}"'
        bottom = f'x2="{target_centres[target_position]}" y2="{_TARGET.link_y}"'
        yield f"<line {top} {bottom}/>"
    yield from _tokens_and_arcs(record, _SOURCE, source_centres)
    yield from _tokens_and_arcs(record, _TARGET, target_centres)
    yield "</svg></figure>"


def _difference(old: Sequence[str], new: Sequence[str]) -> str:
    """The HTML of the old tokens, with the edits that make the new ones. Case does not count.

    >>> _difference(["Open", "the", "door"], ["open", "the", "window"])
    'Open the <del>door</del> <ins>window</ins>'
    """
    old_lowered = [token.lower() for token in old]
    new_lowered = [token.lower() for token in new]
    matcher = SequenceMatcher(None, old_lowered, new_lowered, autojunk=False)
    pieces = []
    for kind, old_start, old_end, new_start, new_end in matcher.get_opcodes():
        before = escape(" ".join(old[old_start:old_end]))
        after = escape(" ".join(new[new_start:new_end]))
        if kind == "equal":
            pieces.append(before)
        if kind in ("delete", "replace"):
            pieces.append(f"<del>{before}</del>")
        if kind in ("insert", "replace"):
            pieces.append(f"<ins>{after}</ins>")
    return " ".join(pieces)


def _table_row(tag: str, cells: Collection[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"


def _table(header: Collection[str], rows: Sequence[Sequence[str]]) -> str:
    """A table of cells that are HTML already."""
    body = "".join(_table_row("td", row) for row in rows)
    return f"<table>{_table_row('th', header)}{body}</table>"


def _example_row(record: Record, example: Record) -> list[str]:
    """An example's match, and how each side differs from the span that it was compared with."""
    start, end = example["span"]
    source_tokens = record["source_tokens"][start:end]
    target_tokens = record["target_tokens"]
    linked = [target for source, target in record["alignment"] if start <= source < end]
    is_whole_input = end - start == len(record["source_tokens"])
    if linked and not is_whole_input:
        target_tokens = target_tokens[min(linked) : max(linked) + 1]
    match = f"{example['match']:.0%}"
    if example["used"]:
        match += " <small>used</small>"
    return [
        match,
        _difference(example["source_tokens"], source_tokens),
        _difference(example["target_tokens"], target_tokens),
    ]


def _note_table(notes: Mapping[str, object]) -> str:
    rows = []
    for component, note in notes.items():
        rows.append((component, escape(json.dumps(note, ensure_ascii=False))))
    return _table(("component", "note"), rows)


def _feature_table(features: Mapping[str, float], weights: Mapping[str, float]) -> str:
    """What each feature that is not 0 adds to the score."""
    rows = []
    for name, value in features.items():
        if value:
            weight = weights[name]
            rows.append((escape(name), f"{value:.2f}", f"{weight:.2f}", f"{value * weight:.2f}"))
    return _table(("feature", "value", "weight", "product"), rows)


def section(record: Record, weights: Mapping[str, float]) -> Iterator[str]:
    """The lines of HTML for one sentence. `weights` are those of the model's features."""
    stored = " <small>stored translation</small>" if record["exact_match"] else ""
    yield f"<section><h2>{escape(record['source'])}</h2><p>{escape(record['text'])}{stored}</p>"
    for doubt in record["doubts"]:
        yield f"<p><mark>This translation {escape(doubt)}.</mark></p>"
    if record["source_tokens"]:
        yield "".join(_diagram(record))
    if record["examples"]:
        example_rows = [_example_row(record, example) for example in record["examples"]]
        yield _table(("match", "example", "its translation"), example_rows)
    if record["notes"]:
        yield _note_table(record["notes"])
    alternatives = record.get("nbest", [])[1:]
    if alternatives:
        alternative_rows = [(f"{x['score']:.2f}", escape(x["text"])) for x in alternatives]
        yield _table(("score", "alternative"), alternative_rows)
    if record["features"]:
        yield f"<details><summary>score {record['score']:.2f}</summary>"
        yield _feature_table(record["features"], weights) + "</details>"
    yield "</section>"
