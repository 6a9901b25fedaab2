"""XLIFF 1.2 and 2: reading the translated segments, and filling in the others."""

import copy
import re
from collections.abc import Iterator
from typing import Any

from lxml import etree

from ebmt_torch.text.columns import Row
from ebmt_torch.text.documents import Document, Translate, tag_of

_PAIRED = ("g", "pc", "mrk")
_UNFINISHED = ("new", "needs-", "rejected", "unreviewed")  # how such states start
_REVIEW_1, _REVIEW_2 = {"state": "needs-review-translation"}, {"state": "initial"}
_REVIEW_1 |= {"state-qualifier": "mt-suggestion"}
_REVIEW_2 |= {"subState": "ebmt:needs-review"}
_CODE = re.compile(r"(</?x[0-9]+/?>)")
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_PROLOG = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)*", re.DOTALL)


class _Codes:
    """Inline elements as numbered tags, which translation carries over."""

    def __init__(self) -> None:
        self.elements: dict[str, Any] = {}  # by the tag that opens each
        self._numbers: dict[tuple[str, str], int] = {}

    def text(self, element: Any) -> str:
        pieces = [element.text or ""]
        for child in element:
            if kind := tag_of(child):
                name = (
                    child.get("id") or child.get("startRef") or child.get("mid") or child.get("rid")
                )
                key = kind, name or str(len(self._numbers))
                number = self._numbers.setdefault(key, len(self._numbers) + 1)
                is_open = kind in _PAIRED and child.get("translate") != "no"
                is_open &= child.get("mtype") != "protected"
                opening = f"<x{number}>" if is_open else f"<x{number}/>"
                self.elements.setdefault(opening, child)
                pieces += [opening, self.text(child), f"</x{number}>"] if is_open else [opening]
            pieces.append(child.tail or "")
        return "".join(pieces)

    def build(self, text: str, target: Any) -> None:
        stack, last = [target], None
        for piece in _CODE.split(_NOT_XML.sub(" ", text)):
            if piece in self.elements:
                last = copy.deepcopy(self.elements[piece])
                last.tail = None
                stack[-1].append(last)
                if not piece.endswith("/>"):
                    last.text, last[:] = None, []
                    stack, last = [*stack, last], None
            elif piece.replace("/", "", 1) in self.elements and len(stack) > 1:
                last = stack.pop()
            elif last is None:
                stack[-1].text = (stack[-1].text or "") + piece
            else:
                last.tail = (last.tail or "") + piece


def _segments(root: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Each translatable unit or segment, its source, and its target or None."""
    for holder in root.iter("{*}trans-unit", "{*}segment"):
        flags = (x.get("translate") for x in (holder, *holder.iterancestors()))
        source = holder.find("{*}source")
        if source is not None and next(filter(None, flags), "yes") != "no":
            yield holder, source, holder.find("{*}target")


def _languages(root: Any) -> tuple[str, str]:
    file = next(root.iter("{*}file"), root)
    source = root.get("srcLang") or file.get("source-language", "")
    return source, root.get("trgLang") or file.get("target-language", "")


def read_xliff(document: Document) -> tuple[list[Row], tuple[str, str]]:
    root, rows = document.xml("xliff"), []
    for holder, source, target in _segments(root):
        if target is not None and not target.get("state", "").startswith(_UNFINISHED):
            codes = _Codes()
            cells = [codes.text(source), codes.text(target)]
            if holder.get("state") != "initial" and cells[1].strip():
                rows.append((holder.sourceline, cells))
    return rows, _languages(root)


def fill_xliff(document: Document, translate: Translate, language: str) -> tuple[bytes, int]:
    """The file with its empty targets translated and marked for review, and how many those are."""
    root, jobs = document.xml("xliff"), []
    for holder, source, target in _segments(root):
        codes, cut = _Codes(), holder.find("{*}seg-source")
        text = codes.text(source if cut is None else cut)
        # A target of inline codes alone is complete only if its source has no words either.
        written = "" if target is None else _Codes().text(target)
        has_words = bool(_CODE.sub("", text).strip())
        if text.strip() and not (_CODE.sub("", written) if has_words else written).strip():
            jobs.append((holder, source if cut is None else cut, target, codes, text))
    for (holder, source, target, codes, _), text in zip(
        jobs, translate([job[-1] for job in jobs]), strict=True
    ):
        if target is None:
            target = holder.makeelement(source.tag.removesuffix(tag_of(source)) + "target")
            previous, at = source.getprevious(), holder.index(source)
            holder.insert(at + 1, target)
            target.tail, source.tail = (
                source.tail,
                holder.text if previous is None else previous.tail,
            )
        target.text, target[:] = None, []
        codes.build(text, target)
        is_first_version = tag_of(holder) == "trans-unit"
        (target if is_first_version else holder).attrib.update(
            _REVIEW_1 if is_first_version else _REVIEW_2
        )
        if not is_first_version and "trgLang" not in root.attrib:
            root.set("trgLang", language)  # XLIFF 2 demands it once there is a target
    original = document.text
    if not jobs:
        return document.encode(original), 0
    after = "".join(etree.tostring(x, encoding="unicode") for x in root.itersiblings())
    body = etree.tostring(root, encoding="unicode") + after
    body = body.replace("\n", "\r\n") if "\r\n" in original else body
    prolog = next(_PROLOG.finditer(original))[0]
    return document.encode(prolog + body + original[len(original.rstrip()) :]), len(jobs)
