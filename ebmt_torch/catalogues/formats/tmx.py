"""TMX translation memories."""

import json
import logging
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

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
_CODES = ("bpt", "ept", "it", "ph", "ut")


def _pieces(element: Any) -> Iterator[str]:
    """Of the inline codes, only those that translation can carry over: tags and placeholders."""
    yield element.text or ""
    for child in element:
        if tag_of(child) in _CODES:
            code = "".join(child.itertext()).strip()
            is_break = child.get("type") in ("lb", "pb", "cb")
            yield code if literal_kind(code) in ("<tag>", "<placeholder>") else " " * is_break
        elif tag_of(child):
            yield from _pieces(child)
        yield child.tail or ""


def _normal(code: str) -> str:
    return code.strip().lower().replace("_", "-")


def _variants(code: str, present: list[str], name: str) -> list[str]:
    """The file's codes that stand for `code`, best first. zh-TW fills no gaps in zh-CN."""
    code = _normal(code)
    kin = sorted((x for x in present if primary(x) == primary(code)), key=lambda x: "-" in x)
    if not kin:
        raise EbmtError(f"{name} has no segment in {code}; it has {', '.join(present)}")
    if "-" in code and code in present:
        return [code, primary(code)]
    alike = [x for x in kin if not variety(code) or variety(x) in ("", variety(code))]
    if not alike:
        logger.warning("%s has no segment in %s, so %s is read", name, code, kin[0])
    return alike or kin


def _languages(declared: str, present: list[str], layout: Layout, name: str) -> tuple[str, str]:
    groups = list(dict.fromkeys(map(primary, present)))
    groups, key = (groups, primary) if len(groups) > 1 else (present, _normal)
    source = layout.source
    if not source:
        others = [x for x in groups if x != key(layout.target or "")]
        source = key(declared) if key(declared) in others else others[0] if len(groups) == 2 else ""
    targets = [layout.target] if layout.target else [x for x in groups if x != key(source)]
    if not source or len(targets) != 1:
        raise EbmtError(f"{name} has {', '.join(present)}; choose two with data.src= and data.tgt=")
    return source, targets[0]


def _texts(unit: Any) -> dict[str, str]:
    texts: dict[str, str] = {}
    for variant in unit.iterchildren("{*}tuv"):
        code = _normal(variant.get(XML_LANGUAGE) or variant.get("lang") or "")
        if code and (segment := variant.find("{*}seg")) is not None:
            texts.setdefault(code, "".join(_pieces(segment)))
    return texts


def _entries(unit: Any, name: str) -> Iterator[Entry]:
    """Those of catalogues, as `ebmt export` keeps them."""
    for element in unit.iterchildren("{*}prop"):
        if element.get("type") == ENTRY_PROPERTY:
            try:
                source, targets, context, plural, rule, flags = json.loads(element.text)
                "".join([source, targets[0], *targets, context, plural, rule, *flags])  # all text
            except (ValueError, TypeError, LookupError):
                raise EbmtError(f"{name}, line {element.sourceline}: a damaged entry") from None
            yield Entry(source, targets, context, plural, rule, tuple(flags))


def read_tmx(pieces: Iterable[str], name: str, layout: Layout) -> PairRows:
    """The pairs of the two chosen languages. Its entries are whole once all the rows are read."""
    entries: list[Entry] = []
    declared = ""

    def each_unit() -> Iterator[tuple[int, dict[str, str]]]:
        nonlocal declared
        for element in xml_elements(pieces, name, "tmx", "header", "tu"):
            if tag_of(element) == "header":
                declared = declared or _normal(element.get("srclang", ""))
            elif tag_of(element) == "tu":
                entries.extend(_entries(element, name))
                yield element.sourceline, _texts(element)
                element.clear(keep_tail=True)
                if (before := element.getprevious()) is not None and tag_of(before) == "tu":
                    element.getparent().remove(before)

    units = each_unit()
    first = list[tuple[int, dict[str, str]]]()
    present = dict[str, None]()
    while True:  # a merged memory may come to the wanted languages only late
        more = list(islice(units, HEAD_ROWS))
        first += more
        present |= dict.fromkeys(code for _, texts in more for code in texts)
        wanted = {primary(code) for code in (layout.source, layout.target) if code}
        if not more or wanted <= set(map(primary, present)):
            break
    if not present:
        return PairRows([], name)
    languages = _languages(declared, list(present), layout, name)

    def rows() -> Iterator[Row]:
        sources, targets = (_variants(code, list(present), name) for code in languages)
        for line, texts in chain(first, units):
            if not texts.keys() <= present.keys():
                present.update(dict.fromkeys(texts))
                sources, targets = (_variants(code, list(present), name) for code in languages)
            source = next((texts.pop(code) for code in sources if code in texts), "")
            target = next((texts[code] for code in targets if code in texts), "")
            if source or target:
                yield line, [source, target]

    return PairRows(rows(), name, languages, entries)
