"""Glossaries: TBX, a table of terms and their translations, or a list of terms to leave alone."""

import re
from itertools import product
from pathlib import Path
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import lines_of, read_bytes
from ebmt_torch.io.formats.delimited import BARS, delimited_rows
from ebmt_torch.io.formats.documents import XML_LANGUAGE, Document
from ebmt_torch.io.formats.layout import Layout, pair_rows
from ebmt_torch.text.language_codes import primary, serves, standard

_ENTRIES, _LANGUAGES = ("{*}termEntry", "{*}conceptEntry"), ("{*}langSet", "{*}langSec")
_REJECTED = "deprecated", "superseded", "notRecommended", "obsolete", "forbidden"
_TBX = re.compile(r"<(martif|tbx)[\s>]")


def _terms(section: Any) -> list[str]:
    """The preferred ones first, and none that is not to be used."""
    found = []
    for term in section.iter("{*}term"):
        notes = " ".join(x.text or "" for x in term.getparent().iter("{*}termNote"))
        if not any(word in notes for word in _REJECTED):
            found.append(("preferred" not in notes, "".join(term.itertext()).strip()))
    return [text for _, text in sorted(found, key=lambda pair: pair[0]) if text]


def _tbx(
    document: Document, root: str, source: str | None, target: str | None
) -> list[tuple[str, str]]:
    if not (source and target):
        raise EbmtError(f"{document.name} is TBX, but this model does not know its languages")
    pairs: list[tuple[str, str]] = []
    for entry in document.xml(root).iter(*_ENTRIES):
        sections = [
            (x.get(XML_LANGUAGE) or x.get("lang") or "und", x) for x in entry.iter(*_LANGUAGES)
        ]
        sections.sort(key=lambda pair: standard(pair[0]) not in (source, target))
        terms, translations = (
            [
                term
                for code, x in sections
                if primary(code) == primary(wanted) and serves(code, wanted)
                for term in _terms(x)
            ]
            for wanted in (source, target)
        )
        pairs += product(terms, translations)
    if not pairs:
        raise EbmtError(f"{document.name} has no term in both {source} and {target}")
    return pairs


def read_terms(
    path: str | Path, source: str | None, target: str | None, encoding: str | None = None
) -> list[tuple[str, str]]:
    """Each term with a translation, which is empty if it is to be left alone."""
    document = Document.of(read_bytes(path), str(path), encoding)
    if document.text.lstrip().startswith("<") and (root := _TBX.search(document.text)):
        return _tbx(document, root[1], source, target)
    lines = lines_of(document.text, document.name)
    is_csv = document.name.lower().removesuffix(".gz").endswith(".csv")
    marks = [x for x in ("\t", BARS, *",;" * is_csv) if any(x in line for line in lines)]
    if not marks:
        return [(line.strip(), "") for line in lines if line.strip()]
    delimiter = max(marks, key=lambda mark: (mark == "\t", sum(mark in line for line in lines)))
    table = list(delimited_rows(lines, None, document.name, delimiter))
    # Terms with no translation would be taken for a title above the table.
    alone = [cells[0] for _, cells in table if cells and not any(map(str.strip, cells[1:]))]
    paired = [row for row in table if any(map(str.strip, row[1][1:]))]
    rows = pair_rows(paired, Layout(source, target), document.name) if paired else ()
    return [(term, "") for term in alone] + [(cells[0], cells[1]) for _, cells in rows]
