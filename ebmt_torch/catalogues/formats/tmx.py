"""Reading TMX translation memories, which may be larger than the machine's memory.

A TMX file is a list of units, `<tu>`. Each has one text in several languages, as `<tuv>` elements
with a `<seg>` inside. The first units show which languages the file has, and two of those are read.
In lxml's searches, `{*}` stands for any namespace.
"""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from ebmt_torch.catalogues.formats.documents import XML_LANGUAGE, tag_of, xml_elements
from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.columns import HEAD_ROWS, Row
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language_codes import primary, variety
from ebmt_torch.text.literals import literal_kind

logger = logging.getLogger(__name__)

ENTRY_PROPERTY = "x-ebmt-entry"  # holds the fields of an `Entry`, as a JSON list
_INLINE_CODES = ("bpt", "ept", "it", "ph", "ut")  # these hold the original document's markup
_BREAKS = ("lb", "pb", "cb")  # the types of code that end a line, a page and a column


class _Unit(NamedTuple):
    line: int
    texts: dict[str, str]  # by language code


def _code_text(element: Any) -> str:
    """Keep an inline code only if translation can carry it over, as a tag or a placeholder."""
    code = "".join(element.itertext()).strip()
    if literal_kind(code) in ("<tag>", "<placeholder>"):
        return code
    return " " if element.get("type") in _BREAKS else ""


def _pieces(element: Any) -> Iterator[str]:
    """Give the text of a segment, piece by piece."""
    yield element.text or ""
    for child in element:
        if tag_of(child) in _INLINE_CODES:
            yield _code_text(child)
        elif tag_of(child):  # it is not a comment
            yield from _pieces(child)
        yield child.tail or ""


def _normal(code: str) -> str:
    """Write a language code in one way, such as `pt-br` for `pt_BR`."""
    return code.strip().lower().replace("_", "-")


def _texts(unit: Any) -> dict[str, str]:
    texts: dict[str, str] = {}
    for variant in unit.iterchildren("{*}tuv"):
        code = _normal(variant.get(XML_LANGUAGE) or variant.get("lang") or "")
        segment = variant.find("{*}seg")
        if code and segment is not None:
            texts.setdefault(code, "".join(_pieces(segment)))
    return texts


def _entries(unit: Any, name: str) -> Iterator[Entry]:
    """Give the catalogue entries that `ebmt export` has kept with a unit."""
    for element in unit.iterchildren("{*}prop"):
        if element.get("type") != ENTRY_PROPERTY:
            continue
        try:
            source, targets, context, plural, rule, flags = json.loads(element.text)
            texts = [source, targets[0], *targets, context, plural, rule, *flags]
            if not all(isinstance(text, str) for text in texts):
                raise TypeError
        except (ValueError, TypeError, LookupError):
            raise EbmtError(f"{name}, line {element.sourceline}: a damaged entry") from None
        yield Entry(source, targets, context, plural, rule, tuple(flags))


class _Reader:
    """Parses the units of a file, and notes what else it meets on the way."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.declared_source = ""  # the language that the header names
        self.entries: list[Entry] = []

    def units(self, pieces: Iterable[str]) -> Iterator[_Unit]:
        for element in xml_elements(pieces, self.name, "tmx", "header", "tu"):
            if tag_of(element) == "header" and not self.declared_source:
                self.declared_source = _normal(element.get("srclang", ""))
            elif tag_of(element) == "tu":
                self.entries.extend(_entries(element, self.name))
                yield _Unit(element.sourceline, _texts(element))
                # Drop what has been read, so that the tree stays small.
                element.clear(keep_tail=True)
                previous = element.getprevious()
                if previous is not None and tag_of(previous) == "tu":
                    element.getparent().remove(previous)


def _read_head(units: Iterator[_Unit], layout: Layout) -> tuple[list[_Unit], list[str]]:
    """Read the first units, and list their language codes.

    A merged memory may come to the wanted languages only late, so this reads on until it does.
    """
    wanted = {primary(code) for code in (layout.source, layout.target) if code}
    head: list[_Unit] = []
    present: list[str] = []
    while True:
        more = list(islice(units, HEAD_ROWS))
        head += more
        codes = (code for unit in more for code in unit.texts)
        present = list(dict.fromkeys(chain(present, codes)))
        if not more or wanted <= {primary(code) for code in present}:
            return head, present


def _languages(declared: str, present: list[str], layout: Layout, name: str) -> tuple[str, str]:
    """Choose the source and the target: as the user says, as the header says, or as is left."""
    # `primary` gives pt for pt-br. Varieties count apart only in a file of one language.
    language_of = primary
    if len({primary(code) for code in present}) < 2:
        language_of = _normal
        languages = present
    else:
        languages = list(dict.fromkeys(primary(code) for code in present))

    source = layout.source or ""
    if not source:
        candidates = [code for code in languages if code != language_of(layout.target or "")]
        if language_of(declared) in candidates:
            source = language_of(declared)
        elif len(languages) == 2:
            source = candidates[0]
    if layout.target:
        targets = [layout.target]
    else:
        targets = [code for code in languages if code != language_of(source)]
    if not source or len(targets) != 1:
        raise EbmtError(f"{name} has {', '.join(present)}; choose two with data.src= and data.tgt=")
    return source, targets[0]


def _variants(wanted: str, present: list[str], name: str) -> list[str]:
    """List the file's codes that may stand for a wanted one, best first.

    Another variety is read only if the file has nothing closer, so zh-TW fills no gaps in zh-CN.
    """
    wanted = _normal(wanted)
    same_language = [code for code in present if primary(code) == primary(wanted)]
    same_language.sort(key=lambda code: "-" in code)  # zh before zh-cn
    if not same_language:
        raise EbmtError(f"{name} has no segment in {wanted}; it has {', '.join(present)}")
    if "-" in wanted and wanted in present:
        return [wanted, primary(wanted)]
    if not variety(wanted):
        return same_language
    same_variety = [code for code in same_language if variety(code) in ("", variety(wanted))]
    if same_variety:
        return same_variety
    logger.warning("%s has no segment in %s, so %s is read", name, wanted, same_language[0])
    return same_language


def _take_first(texts: dict[str, str], codes: Sequence[str]) -> str:
    """Remove the text of the first of these codes, so that it cannot serve both sides."""
    for code in codes:
        if code in texts:
            return texts.pop(code)
    return ""


def _rows(
    units: Iterable[_Unit], languages: tuple[str, str], present: list[str], name: str
) -> Iterator[Row]:
    source_language, target_language = languages
    source_codes = _variants(source_language, present, name)
    target_codes = _variants(target_language, present, name)
    for line, texts in units:
        new_codes = [code for code in texts if code not in present]
        if new_codes:
            present = present + new_codes
            source_codes = _variants(source_language, present, name)
            target_codes = _variants(target_language, present, name)
        source = _take_first(texts, source_codes)
        target = _take_first(texts, target_codes)
        if source or target:
            yield line, [source, target]


def read_tmx(pieces: Iterable[str], name: str, layout: Layout) -> PairRows:
    """Read the pairs of two languages from the pieces of a file's text.

    The rows are read as they are asked for. The result's entries are whole only after the last.
    """
    reader = _Reader(name)
    units = reader.units(pieces)
    head, present = _read_head(units, layout)
    if not present:
        return PairRows([], name)
    languages = _languages(reader.declared_source, present, layout, name)
    rows = _rows(chain(head, units), languages, present, name)
    return PairRows(rows, name, languages, reader.entries)
