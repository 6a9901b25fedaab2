"""Reading TBX termbases, of version 2 or 3.

A termbase has an entry for each concept. That has a section for each language, with one or more
terms, and notes may say that a term is preferred or forbidden. In lxml's searches, `{*}` stands for
any namespace.
"""

from itertools import product
from typing import Any, NamedTuple

from ebmt_torch.catalogues.formats.documents import XML_LANGUAGE, Document, tag_of
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language_codes import primary, serves, standard

# The tags in version 2, and in version 3.
_ENTRY_TAGS = ("{*}termEntry", "{*}conceptEntry")
_SECTION_TAGS = ("{*}langSet", "{*}langSec")
_REJECTED = ("deprecated", "superseded", "notrecommended", "obsolete", "forbidden")


class _Term(NamedTuple):
    text: str
    is_of_exact_variety: bool  # a section in pt may serve for pt-BR, but one in pt-BR is better
    is_preferred: bool


def _status(term: Any) -> str:
    """Join all that the notes beside a term say of its status, in lower case and without spaces."""
    notes = []
    for element in term.getparent().iter("{*}*"):
        # One style of TBX names a note's kind in its `type`, and the other in its tag.
        kind = element.get("type") or tag_of(element)
        if kind.lower().endswith(("status", "authorization")):
            notes.append(element.text or "")
    words = " ".join(notes).lower().split()
    return "".join(words)


def _terms(entry: Any, language: str) -> list[str]:
    """List an entry's terms in a language, best first, without those that are not to be used."""
    terms = []
    for section in entry.iter(*_SECTION_TAGS):
        code = section.get(XML_LANGUAGE) or section.get("lang") or "und"
        if primary(code) != primary(language) or not serves(code, language):
            continue
        for term in section.iter("{*}term"):
            status = _status(term)
            text = "".join(term.itertext()).strip()
            is_rejected = any(word in status for word in _REJECTED)
            if text and not is_rejected:
                terms.append(_Term(text, standard(code) == language, "preferred" in status))
    terms.sort(key=lambda term: (not term.is_of_exact_variety, not term.is_preferred))
    return [term.text for term in terms]


def read_tbx(document: Document, layout: Layout) -> PairRows:
    """Pair each term in the source language with each of its translations."""
    source = layout.source
    target = layout.target
    if not (source and target):
        raise EbmtError(f"{document.name} is TBX, so the two languages must be known")
    root = document.xml("martif" if "<martif" in document.text else "tbx")
    rows: list[Row] = []
    for entry in root.iter(*_ENTRY_TAGS):
        for source_term, target_term in product(_terms(entry, source), _terms(entry, target)):
            rows.append((entry.sourceline, [source_term, target_term]))
    if not rows:
        raise EbmtError(f"{document.name} has no term in both {source} and {target}")
    return PairRows(rows, document.name, (source, target))
