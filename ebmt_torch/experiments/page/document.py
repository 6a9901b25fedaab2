"""The whole page of a report, with a section for each of its tables.

The page fetches nothing, and its Content Security Policy lets no script run but its own filter.
"""

import base64
import hashlib
from collections.abc import Iterator
from dataclasses import replace
from html import escape
from importlib.resources import files

from ebmt_torch.experiments.analysis.sections import SCORES, Analysis
from ebmt_torch.experiments.analysis.sentences import MOST_SENTENCES
from ebmt_torch.experiments.analysis.slices import FACTS
from ebmt_torch.experiments.page.curves import curves
from ebmt_torch.experiments.page.sentences import side_by_side
from ebmt_torch.experiments.page.tables import bar_table, isolated, ngram_cards
from ebmt_torch.experiments.rendering import printed_columns
from ebmt_torch.experiments.table import WHOLE, Table

# For each section: its heading, and what its figures are.
_CAPTIONS = {
    SCORES: ("Scores", "Intervals and p come from the paired bootstrap, over sentences and seeds."),
    "length": ("By length", "Of the source, in tokens."),
    "match": ("By nearest example", "1 minus the edit distance to the closest training source."),
    "frequency": ("By word frequency", "Tokens, by how often the training targets have them."),
    "collocations": (
        "Collocations",
        "The references' collocations that an output keeps: both words, in order and as close.",
    ),
    "voice": ("Voice", "Sentences that mark a voice, against the references that do, by patterns."),
    "clause": ("Relative clauses", "Whether a run's tagger, or else a rule, finds one."),
    "ngrams": ("N-grams", "Those that one system gets right far more often, with both counts."),
    "faults": (
        "Copied, dropped, said twice",
        "Words of the source that no reference has; words of every reference that the output "
        "lacks; and words that it has more often than any reference.",
    ),
    "sentences": (
        "Sentences",
        f"Up to {MOST_SENTENCES}, with the widest gap in score first. A word that differs from the "
        "baseline's is <ins>in a reference</ins> or <del>in none</del>.",
    ),
}
# The sections from the first of these to the last are narrow, and stand two abreast.
_FIRST_NARROW = "length"
_LAST_NARROW = "clause"


def _only_slices(table: Table) -> Table:
    """A sliced table without the rows of the whole test set, which the first section shows."""
    fact = table.keys[0]
    rows = []
    systems = []
    for row, system in zip(table.rows, table.systems, strict=True):
        if row[fact] != WHOLE:
            rows.append(row)
            systems.append(system)
    return replace(table, rows=rows, systems=systems)


def _figures(name: str, table: Table, analysis: Analysis) -> Iterator[str]:
    """The HTML of a section's table, in the form that suits it."""
    systems = analysis.comparison.systems
    if name == "sentences":
        yield from side_by_side(table, analysis.texts, list(analysis.slices.values()))
    elif name == "ngrams":
        yield from ngram_cards(table, systems)
    elif name == SCORES:
        columns = [column for column in printed_columns(table) if column not in table.keys]
        yield from bar_table(table, analysis.by, columns, systems)
        yield '<div class="pair">'
        yield from curves(analysis.sliced(None))
        yield "</div>"
    elif name in FACTS and "sentences" in table.rows[0]:  # the scores of slices
        columns = [x for x in ("sentences", table.title, "difference", "p") if x in table.rows[0]]
        yield from bar_table(_only_slices(table), name, columns, systems)
    else:
        columns = [column for column in table.rows[0] if column not in table.keys]
        yield from bar_table(table, table.keys[0], columns, systems)


def _section(name: str, table: Table | str, analysis: Analysis) -> Iterator[str]:
    """The HTML of a section. In place of its table, it may have the reason why there is none."""
    comparison = analysis.comparison
    heading, about = _CAPTIONS[name]
    yield f'<section id="{name}"><h2>{heading}</h2>'
    if isinstance(table, str):
        yield f'<p class="about">Not shown: {escape(table)}.</p></section>'
        return
    if name == SCORES:
        about += f" The baseline is {isolated(comparison.baseline.name)}."
        for warning in comparison.notes:
            yield f'<p class="warning">{escape(warning)}.</p>'
    for note in table.notes:
        if note not in comparison.notes:  # those are shown once, as warnings
            about += f" {escape(note)}."
    yield f'<p class="about">{about}</p>'
    if table.rows:
        yield from _figures(name, table, analysis)
    else:
        yield "<p>None.</p>"
    if name == SCORES:
        for signature in table.signatures:
            yield f'<p class="about">{escape(table.title)}: {escape(signature)}</p>'
    yield "</section>"


def _security_policy(script: str) -> str:
    """The policy by which a browser loads nothing, and runs only the script with this hash."""
    digest = hashlib.sha256(script.encode()).digest()
    checksum = base64.b64encode(digest).decode()
    return f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{checksum}'"


def report_page(analysis: Analysis) -> str:
    """The HTML of the whole page."""
    folder = files(__package__)
    script = folder.joinpath("filter.js").read_text("utf-8")
    style = folder.joinpath("style.css").read_text("utf-8")
    links = [f'<a href="#{name}">{heading}</a>' for name, (heading, _) in _CAPTIONS.items()]
    lines = [
        '<!DOCTYPE html><html><head><meta charset="utf-8"><title>Report</title>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_security_policy(script)}">',
        f"<style>{style}</style></head><body>",
        f"<nav>{''.join(links)}</nav>",
    ]
    for name, table in analysis.all_sections().items():
        if name == _FIRST_NARROW:
            lines.append('<div class="pair">')
        lines += _section(name, table, analysis)
        if name == _LAST_NARROW:
            lines.append("</div>")
    lines.append(f"<script>{script}</script></body></html>")
    return "\n".join(lines)
