"""XLIFF 1.2 and 2: reading the translated segments, and filling in the others."""

import copy
import logging
import re
from collections.abc import Iterator
from typing import Any

from lxml import etree

from ebmt_torch.catalogues.formats.documents import (
    NOT_XML,
    Document,
    Translate,
    is_written,
    require_language,
    tag_of,
)
from ebmt_torch.catalogues.messages.accelerators import pair_without_keys
from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.catalogues.messages.frames import within_spaces
from ebmt_torch.io.formats.layout import Layout
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language_codes import pairs_agree, serves

logger = logging.getLogger(__name__)

_PAIRED = ("g", "pc", "mrk")
_SPAN_ENDS = {"sc": "ec", "sm": "em", "bx": "ex", "bpt": "ept"}
_XML_SPACE = "{http://www.w3.org/XML/1998/namespace}space"
_UNFINISHED = ("new", "initial", "needs-", "rejected", "unreviewed")  # how such states start
_REVIEW_1 = {"state": "needs-review-translation"}
_REVIEW_2 = {"state": "initial"}
_REVIEW_1 |= {"state-qualifier": "mt-suggestion"}
_REVIEW_2 |= {"subState": "ebmt:needs-review"}
_CODE = re.compile(r"(</?x[0-9]+/?>)")
_SDL_UNFINISHED = "Draft", "Rejected"
_PROLOG = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)*", re.DOTALL)


def _spans(element: Any) -> dict[Any, Any]:
    """For each child that starts or ends a span, as `sc` and `ec` do, the one that starts it."""
    starts = {}
    spans = dict[Any, Any]()
    for child in element:
        name = child.get("startRef") or child.get("rid") or child.get("id")
        if tag_of(child) in _SPAN_ENDS:
            starts[_SPAN_ENDS[tag_of(child)], name] = child
        elif (start := starts.pop((tag_of(child), name), None)) is not None:
            spans |= {start: start, child: start}
    return spans


def _fence(child: Any, open_fence: str | None) -> str | None:
    """The id of the `<sm translate="no"/>` that is still open after this child, if any is."""
    if open_fence is not None:
        return None if tag_of(child) == "em" and child.get("startRef") == open_fence else open_fence
    return child.get("id", "") if tag_of(child) == "sm" and child.get("translate") == "no" else None


def _fence_before(element: Any) -> str | None:
    """Such a span may have opened in an earlier segment of the unit."""
    fence = None
    holder = element.getparent()
    earlier = holder.itersiblings(preceding=True) if tag_of(holder) == "segment" else ()
    for other in reversed(list(earlier)):
        for child in other.iterfind(f"{{*}}{tag_of(element)}/*"):
            fence = _fence(child, fence)
    return fence


class _Codes:
    """Inline elements as numbered tags, which translation carries over."""

    def __init__(self, with_marks: bool = True) -> None:
        self._with_marks = with_marks  # notes on words, which the two sides need not share
        self.elements: dict[str, Any] = {}  # by the tag that opens each
        self._lone: set[str] = set()  # the tags whose elements are carried over whole
        self._fenced: dict[str, list[Any]] = {}  # by tag: texts and elements to keep as they are
        self._numbers: dict[tuple[str, str], int] = {}

    def _fenced_tag(self, name: str) -> str:
        tag = f"<x{self._numbers.setdefault(('sm', name), len(self._numbers) + 1)}/>"
        self._fenced[tag] = []
        return tag

    def text(self, element: Any) -> str:
        fence = _fence_before(element)
        spans = _spans(element)
        pieces = [element.text or ""] if fence is None else [self._fenced_tag(fence)]
        self._fenced.get(pieces[0], []).append(element.text or "")
        for child in element:
            was_fenced = fence is not None
            fence = _fence(child, fence)
            if was_fenced or fence is not None:
                pieces += [] if was_fenced else [self._fenced_tag(str(fence))]
                self._fenced[pieces[-1]] += (
                    [child, child.tail or ""] if fence is not None else [child]
                )
                if fence is not None:
                    continue
            elif kind := tag_of(child):
                is_open = kind in _PAIRED and child.get("translate") != "no"
                is_open &= child.get("mtype") != "protected"
                if kind == "mrk" and is_open and not self._with_marks:
                    pieces += [self.text(child), child.tail or ""]
                    continue
                first = spans.get(child, child)
                names = filter(None, map(first.get, ("id", "startRef", "mid", "rid")))
                key = tag_of(first), next(names, str(len(self._numbers)))
                number = self._numbers.setdefault(key, len(self._numbers) + 1)
                opening = f"<x{number}>" if is_open or child in spans else f"<x{number}/>"
                opening = opening if first is child else f"</x{number}>"
                self.elements.setdefault(opening, child)
                self._lone |= set() if is_open else {opening}
                pieces += [opening, self.text(child), f"</x{number}>"] if is_open else [opening]
            pieces.append(child.tail or "")
        return "".join(pieces)

    def build(self, text: str, target: Any) -> None:
        stack = [target]
        last = None
        pieces = _CODE.split(NOT_XML.sub(" ", text))
        for piece in (y for x in pieces for y in self._fenced.get(x, [x])):
            if not isinstance(piece, str):
                stack[-1].append(last := copy.deepcopy(piece))
                last.tail = None
            elif piece in self.elements:
                last = copy.deepcopy(self.elements[piece])
                last.tail = None
                stack[-1].append(last)
                if piece not in self._lone:
                    last.text = None
                    last[:] = []
                    stack = [*stack, last]
                    last = None
            elif piece.replace("/", "", 1) in self.elements and len(stack) > 1:
                last = stack.pop()
            elif last is None:
                stack[-1].text = (stack[-1].text or "") + piece
            else:
                last.tail = (last.tail or "") + piece


def _files(root: Any) -> list[Any]:
    return list(root.iter("{*}file")) or [root]


def _segments(file: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Each translatable unit or segment, its source, and its target or None."""
    for holder in file.iter("{*}trans-unit", "{*}segment"):
        flags = (x.get("translate") for x in (holder, *holder.iterancestors()))
        source, cut, target = (holder.find(f"{{*}}{x}") for x in ("source", "seg-source", "target"))
        if source is None or next(filter(None, flags), "yes") == "no":
            continue
        sources = _sentences(cut)
        targets = _sentences(target)
        if sources and sources.keys() == targets.keys():
            yield from ((holder, sources[key], targets[key]) for key in sources)
        else:
            yield holder, source if cut is None else cut, target


def _sentences(element: Any) -> dict[str, Any]:
    """Those that a CAT tool has marked within a unit of XLIFF 1.2."""
    marks = () if element is None else element.iter("{*}mrk")
    return {mark.get("mid"): mark for mark in marks if mark.get("mtype") == "seg"}


def _languages(file: Any) -> tuple[str, str]:
    root = file.getroottree().getroot()
    source = root.get("srcLang") or file.get("source-language", "")
    return source, root.get("trgLang") or file.get("target-language", "")


def _words(text: str) -> str:
    return _CODE.sub("", text).strip()


def _sdl_segments(holder: Any, source: Any) -> list[Any]:
    """What Trados says of this source: of one marked segment, or else of all of its unit's."""
    found = holder.findall("{*}seg-defs/{*}seg")
    own = source.get("mid", "").replace("_x0020_", " ")
    return [x for x in found if x.get("id") == own] if own else list(found)


def _is_locked(holder: Any, source: Any) -> bool:
    marks = [x.get("locked") for x in _sdl_segments(holder, source)]
    return "true" in marks or any(x.endswith("}locked") for x in holder.attrib)  # as memoQ has it


def _is_finished(holder: Any, source: Any) -> bool:
    marks = (x.get("conf", "") for x in _sdl_segments(holder, source))
    return not (
        _state(holder).startswith(_UNFINISHED) or any(x.startswith(_SDL_UNFINISHED) for x in marks)
    )


def _state(holder: Any) -> str:
    """XLIFF 1.2 has it on the target, and XLIFF 2 on the segment."""
    return str(holder.get("state") or holder.find("{*}target").get("state", ""))


def _as_meant(text: str, source: Any) -> str:
    """A line break may only lay out the XML, unless spaces are to be preserved."""
    modes = (x.get(_XML_SPACE) for x in (source, *source.iterancestors()))
    is_preserved = next(filter(None, modes), "") == "preserve"
    return (
        text if is_preserved else within_spaces(text, " ".join(re.split(r"\s*\n\s*", text.strip())))
    )


def read_xliff(document: Document, layout: Layout) -> PairRows:
    """Of a document with several pairs of languages, the first that fits `layout`."""
    root = document.xml("xliff")
    wanted = (layout.source, layout.target)
    rows = []
    files = _files(root)
    entries = []
    pairs = list(map(_languages, files))
    chosen = next((pair for pair in pairs if pairs_agree(pair, wanted)), pairs[0])
    for file, pair in zip(files, pairs, strict=True):
        if not pairs_agree(pair, chosen):
            logger.warning("%s: skipped the part from %s to %s", document.name, *pair)
            continue
        for holder, source, target in _segments(file):
            if target is not None and _is_finished(holder, source):
                cells = list(map(_Codes(with_marks=False).text, (source, target)))
                if _words(cells[1]):
                    rows.append((holder.sourceline, list(pair_without_keys(*cells)[:2])))
                    entries.append(
                        Entry(_as_meant(cells[0], source), [_as_meant(cells[1], target)])
                    )
    return PairRows(rows, document.name, chosen, entries)


def _is_untranslated(holder: Any, text: str, target: Any) -> bool:
    """A target of inline codes alone is complete only if its source has no words either."""
    written = "" if target is None else _Codes().text(target)
    if written.strip() and written == text:  # some tools start from a copy of the source
        return _state(holder) in ("new", "needs-translation")
    return bool(text.strip()) and not (_words(written) if _words(text) else written.strip())


def _new_target(holder: Any, source: Any) -> Any:
    """After the source, and indented like it."""
    target = holder.makeelement(source.tag.removesuffix(tag_of(source)) + "target")
    previous = source.getprevious()
    holder.insert(holder.index(source) + 1, target)
    target.tail = source.tail
    source.tail = holder.text if previous is None else previous.tail
    return target


def _add_note(holder: Any, comment: str) -> None:
    """XLIFF 1 has notes after the target. XLIFF 2 keeps them together, before a unit's segments."""
    space = holder.tag.removesuffix(tag_of(holder))
    note = holder.makeelement(f"{space}note")
    note.text = comment
    if tag_of(holder) == "trans-unit":
        holder.find("{*}target").addnext(note)
        return
    unit = holder.getparent()
    if (notes := unit.find("{*}notes")) is None:
        first = next(x for x in unit if tag_of(x) in ("originalData", "segment", "ignorable"))
        first.addprevious(notes := unit.makeelement(f"{space}notes"))
    notes.append(note)


def fill_xliff(document: Document, translate: Translate, language: str) -> tuple[bytes, int]:
    """The file with its empty targets translated and marked for review, and how many those are."""
    root = document.xml("xliff")
    jobs = []
    files = _files(root)
    if not (own := [file for file in files if serves(language, _languages(file)[1])]):
        require_language(document.name, _languages(files[0])[1], language)
    for holder, source, target in (segment for file in own for segment in _segments(file)):
        codes = _Codes()
        text = codes.text(source)
        if _is_untranslated(holder, text, target) and not _is_locked(holder, source):
            jobs.append((holder, source, target, codes, text))
    outcomes = translate([Entry(_as_meant(text, source)) for _, source, *_, text in jobs])
    done = [
        (*job[:-1], outcome)
        for job, outcome in zip(jobs, outcomes, strict=True)
        if is_written(outcome, document.name, job[0].sourceline)
    ]
    for holder, source, target, codes, outcome in done:
        target = _new_target(holder, source) if target is None else target
        target.text = None
        target[:] = []
        codes.build(outcome.texts[0], target)
        if space := source.get(_XML_SPACE):
            target.set(_XML_SPACE, space)
        for segment in _sdl_segments(holder, source):
            segment.attrib.update({"conf": "Draft", "origin": "mt"})
        for comment in outcome.comments:
            _add_note(holder, comment)
        if tag_of(holder) == "trans-unit":
            holder.find("{*}target").attrib.update(_REVIEW_1)
            if holder.get("approved"):
                holder.set("approved", "no")
        else:
            holder.attrib.update(_REVIEW_2)
            root.set("trgLang", root.get("trgLang", language))  # required once there is a target
    original = document.text
    if not done:
        return document.encode(original), 0
    after = "".join(etree.tostring(x, encoding="unicode") for x in root.itersiblings())
    body = etree.tostring(root, encoding="unicode") + after
    body = body.replace("\n", "\r\n") if "\r\n" in original else body
    prolog = next(_PROLOG.finditer(original))[0]
    return document.encode(prolog + body + original[len(original.rstrip()) :]), len(done)
