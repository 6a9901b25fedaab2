"""Glossaries: TBX, a table of terms and their translations, or a list of terms to leave alone."""

import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import lines_of, read_bytes
from ebmt_torch.io.formats.delimited import BARS, delimited_rows
from ebmt_torch.io.formats.documents import XML_LANGUAGE, Document
from ebmt_torch.io.formats.headings import is_header, side_columns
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


def _columns(
    header: Sequence[str], source: str | None, target: str | None, name: str
) -> tuple[int, int]:
    first, second = side_columns(header, (source, target))
    if first is None or second is None:
        raise EbmtError(
            f"{name} has the columns {', '.join(header)}; name two of them source and target"
        )
    return first, second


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
    rows = [
        [x.strip() for x in cells]
        for _, cells in delimited_rows(lines, None, document.name, delimiter)
    ]
    rows, columns = [cells for cells in rows if any(cells)], (0, 1)
    if rows and is_header(rows[0], (source, target)):
        columns = _columns(rows.pop(0), source, target, document.name)
    terms = []
    for cells in rows:
        term, translation = ([*cells[at : at + 1], ""][0] for at in columns)
        # A term that has only its other languages filled in is not yet translated.
        if term and (translation or sum(map(bool, cells)) == 1):
            terms.append((term, translation))
    return terms
