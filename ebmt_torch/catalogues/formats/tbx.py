"""TBX termbases, of version 2 or 3."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from ebmt_torch.catalogues.formats.documents import XML_LANGUAGE, Document, tag_of
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import Row
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language_codes import primary, serves, standard

_ENTRIES = ("{*}termEntry", "{*}conceptEntry")
_LANGUAGES = ("{*}langSet", "{*}langSec")
_REJECTED = "deprecated", "superseded", "notrecommended", "obsolete", "forbidden"


def _status(term: Any) -> str:
    """One style of TBX names a note's kind in its `type`, and the other in its tag."""
    kinds = ((x, (x.get("type") or tag_of(x)).lower()) for x in term.getparent().iter("{*}*"))
    notes = (x.text or "" for x, kind in kinds if kind.endswith(("status", "authorization")))
    return "".join(" ".join(notes).lower().split())


def _terms(entry: Any, language: str) -> list[str]:
    """The preferred ones first, and none that is not to be used."""
    found = []
    for section in entry.iter(*_LANGUAGES):
        code = section.get(XML_LANGUAGE) or section.get("lang") or "und"
        if primary(code) == primary(language) and serves(code, language):
            for term in section.iter("{*}term"):
                status = _status(term)
                text = "".join(term.itertext()).strip()
                if text and not any(word in status for word in _REJECTED):
                    found.append(((standard(code) != language, "preferred" not in status), text))
    return [text for _, text in sorted(found, key=lambda pair: pair[0])]


def read_tbx(document: Document, layout: Layout) -> PairRows:
    """Each term with each of its translations."""
    source = layout.source
    target = layout.target
    if not (source and target):
        raise EbmtError(f"{document.name} is TBX, so the two languages must be known")

    def each_row() -> Iterator[Row]:
        for entry in document.xml("martif" if "<martif" in document.text else "tbx").iter(
            *_ENTRIES
        ):
            for pair in product(_terms(entry, source), _terms(entry, target)):
                yield entry.sourceline, list(pair)

    if not (rows := list(each_row())):
        raise EbmtError(f"{document.name} has no term in both {source} and {target}")
    return PairRows(rows, document.name, (source, target))
