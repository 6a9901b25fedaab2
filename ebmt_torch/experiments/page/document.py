"""The whole page. It fetches nothing, and its policy lets no script run but its own filter."""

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
_TEXTS = {
    SCORES: ("Scores", "Intervals and p come from the paired bootstrap, over sentences and seeds."),
    "length": ("By length", "Of the source, in tokens."),
    "match": ("By nearest example", "1 minus the edit distance to the closest training source."),
    "frequency": ("By word frequency", "Tokens, by how often the training targets have them."),
    "collocations": (
        "Collocations",
        "Those of the references whose two words an output has, in order and about as near.",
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
_NARROW = "length", "match", "frequency", "collocations", "voice", "clause"  # two stand abreast


def _without_whole(table: Table) -> Table:
    """The whole test set has a table of its own above."""
    kept = [at for at, row in enumerate(table.rows) if row[table.keys[0]] != WHOLE]
    rows = [table.rows[at] for at in kept]
    return replace(table, rows=rows, systems=[table.systems[at] for at in kept])


def _figures(name: str, table: Table, analysis: Analysis) -> Iterator[str]:
    systems = analysis.comparison.systems
    if name == "sentences":
        yield from side_by_side(table, analysis.texts, list(analysis.slices.values()))
    elif name == "ngrams":
        yield from ngram_cards(table, systems)
    elif name == SCORES:
        columns = [column for column in printed_columns(table) if column not in table.keys]
        yield from bar_table(table, analysis.by, columns, systems)
        yield from ['<div class="pair">', *curves(analysis.sliced(None)), "</div>"]
    elif name in FACTS and "sentences" in table.rows[0]:
        columns = [x for x in ("sentences", table.title, "difference", "p") if x in table.rows[0]]
        yield from bar_table(_without_whole(table), name, columns, systems)
    else:
        columns = [column for column in table.rows[0] if column not in table.keys]
        yield from bar_table(table, table.keys[0], columns, systems)


def _section(name: str, table: Table | str, analysis: Analysis) -> Iterator[str]:
    heading, about = _TEXTS[name]
    yield f'<section id="{name}"><h2>{heading}</h2>'
    if isinstance(table, str):
        yield f'<p class="about">Not shown: {escape(table)}.</p></section>'
        return
    if name == SCORES:
        about += f" The baseline is {isolated(analysis.comparison.baseline.name)}."
        for warning in analysis.comparison.notes:
            yield f'<p class="warning">{escape(warning)}.</p>'
    notes = [f"{escape(x)}." for x in table.notes if x not in analysis.comparison.notes]
    yield f'<p class="about">{" ".join([about, *notes])}</p>'
    yield from _figures(name, table, analysis) if table.rows else ["<p>None.</p>"]
    for signature in table.signatures if name == SCORES else ():
        yield f'<p class="about">{escape(table.title)}: {escape(signature)}</p>'
    yield "</section>"


def report_page(analysis: Analysis) -> str:
    folder = files(__package__)
    script = folder.joinpath("filter.js").read_text("utf-8")
    checksum = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{checksum}'"
    links = (f'<a href="#{name}">{heading}</a>' for name, (heading, _) in _TEXTS.items())
    lines = [
        '<!DOCTYPE html><html><head><meta charset="utf-8"><title>Report</title>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f"<style>{folder.joinpath('style.css').read_text('utf-8')}</style></head><body>",
        f"<nav>{''.join(links)}</nav>",
    ]
    for name, table in analysis.all_sections().items():
        if name == _NARROW[0]:
            lines.append('<div class="pair">')
        lines += _section(name, table, analysis)
        if name == _NARROW[-1]:
            lines.append("</div>")
    return "\n".join([*lines, f"<script>{script}</script></body></html>"])
