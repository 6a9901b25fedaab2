"""Turning the XML inside an XLIFF segment into a line of text, and a translation back into XML.

XLIFF marks formatting and placeholders with inline elements, which it calls codes. Each becomes a
numbered tag that translation carries over, so `Press <g id="7">Stop</g><x id="8"/>` is read as
`Press <x1>Stop</x1><x2/>`. In the translation, each tag is replaced with a copy of its element.

A fence is a stretch that must not be translated, from an `<sm translate="no"/>` to its `<em/>`. All
of it becomes one tag.
"""

import copy
import re
from collections.abc import Iterator
from typing import Any

from ebmt_torch.catalogues.formats.documents import NOT_XML, tag_of

_AROUND_TEXT = ("g", "pc", "mrk")  # the elements that hold text to translate
# A span may also be marked by two separate elements. These are the names of its start and its end.
_SPAN_ENDS = {"sc": "ec", "sm": "em", "bx": "ex", "bpt": "ept"}
_NUMBERED_TAG = re.compile(r"(</?x[0-9]+/?>)")  # `<x1>`, `</x1>` or `<x2/>`


def words_of(text: str) -> str:
    """Give a segment's text without its numbered tags.

    >>> words_of("Press <x1>Stop</x1> <x2/>")
    'Press Stop'
    """
    return _NUMBERED_TAG.sub("", text).strip()


def _first_attribute(element: Any, *names: str) -> str | None:
    """Give the value of the first of these attributes that is not empty."""
    for name in names:
        if element.get(name):
            return str(element.get(name))
    return None


def _span_starts(element: Any) -> dict[Any, Any]:
    """Map both ends of each span among an element's children to the child that starts it."""
    unclosed = {}  # by the tag and the id of the child that would end each
    start_of = {}
    for child in element:
        tag = tag_of(child)
        span_id = child.get("startRef") or child.get("rid") or child.get("id")
        if tag in _SPAN_ENDS:
            unclosed[_SPAN_ENDS[tag], span_id] = child
        elif (tag, span_id) in unclosed:
            start = unclosed.pop((tag, span_id))
            start_of[start] = start
            start_of[child] = start
    return start_of


def _fence_after(child: Any, open_fence: str | None) -> str | None:
    """Give the id of the fence that is open after this child, from the one open before it."""
    if open_fence is not None:
        closes_it = tag_of(child) == "em" and child.get("startRef") == open_fence
        return None if closes_it else open_fence
    opens_one = tag_of(child) == "sm" and child.get("translate") == "no"
    return child.get("id", "") if opens_one else None


def _fence_before(element: Any) -> str | None:
    """Give the id of a fence that an earlier segment of the same unit has left open."""
    segment = element.getparent()
    if tag_of(segment) != "segment":
        return None
    same_side = "{*}" + tag_of(element)  # their source, or their target
    fence = None
    for earlier in reversed(list(segment.itersiblings(preceding=True))):
        for child in earlier.iterfind(f"{same_side}/*"):
            fence = _fence_after(child, fence)
    return fence


def _append_copy(parent: Any, element: Any) -> Any:
    """Add a copy of an element, without the text that follows it, and give that copy."""
    duplicate = copy.deepcopy(element)
    duplicate.tail = None
    parent.append(duplicate)
    return duplicate


class InlineCodes:
    """The inline elements of one segment, and the numbered tags that stand for them.

    With `keeps_notes` off, a `<mrk>` gets no tag. It is only a note on some words, which a source
    and its target need not share.
    """

    def __init__(self, keeps_notes: bool = True) -> None:
        self._keeps_notes = keeps_notes
        self._numbers: dict[tuple[str, str], int] = {}  # by an element's name and id
        self._elements: dict[str, Any] = {}  # by the tag that opens each
        self._whole: set[str] = set()  # the tags whose elements are copied with all they hold
        self._fenced: dict[str, list[Any]] = {}  # by tag: the texts and elements of a fence

    def text(self, element: Any) -> str:
        """Read the content of a source or a target, with a numbered tag for each code."""
        fence = _fence_before(element)
        span_starts = _span_starts(element)
        opening_text = element.text or ""
        pieces = [opening_text if fence is None else self._new_fence_tag(fence)]
        if pieces[0] in self._fenced:
            self._fenced[pieces[0]].append(opening_text)

        for child in element:
            was_fenced = fence is not None
            fence = _fence_after(child, fence)
            following_text = child.tail or ""
            if fence is not None:
                if not was_fenced:
                    pieces.append(self._new_fence_tag(fence))
                self._fenced[pieces[-1]] += [child, following_text]
                continue
            if was_fenced:  # this child closes the fence
                self._fenced[pieces[-1]].append(child)
            elif tag_of(child):  # it is not a comment
                pieces.append(self._code_text(child, span_starts))
            pieces.append(following_text)
        return "".join(pieces)

    def build(self, text: str, target: Any) -> None:
        """Write a translation into the empty element `target`, with an element for each tag."""
        # In lxml, text belongs to the element before it, as its `tail`; or, if there is none, to
        # the element around it, as its `text`.
        open_elements = [target]
        previous = None
        for piece in self._pieces(text):
            parent = open_elements[-1]
            if not isinstance(piece, str):  # an element within a fence
                previous = _append_copy(parent, piece)
            elif piece in self._whole:
                previous = _append_copy(parent, self._elements[piece])
            elif piece in self._elements:  # a tag that opens an element around translated text
                opened = _append_copy(parent, self._elements[piece])
                opened.text = None
                del opened[:]
                open_elements.append(opened)
                previous = None
            elif piece.replace("/", "", 1) in self._elements and len(open_elements) > 1:
                previous = open_elements.pop()  # a tag that closes one
            elif previous is None:
                parent.text = (parent.text or "") + piece
            else:
                previous.tail = (previous.tail or "") + piece

    def _number(self, name: str, element_id: str) -> int:
        """Number the codes from 1, in the order in which they are first seen."""
        return self._numbers.setdefault((name, element_id), len(self._numbers) + 1)

    def _new_fence_tag(self, fence: str) -> str:
        number = self._number("sm", fence)
        tag = f"<x{number}/>"
        self._fenced[tag] = []
        return tag

    def _code_text(self, code: Any, span_starts: dict[Any, Any]) -> str:
        """Give the tag of one inline element, or its two tags with the text between them."""
        is_protected = code.get("translate") == "no" or code.get("mtype") == "protected"
        holds_text = tag_of(code) in _AROUND_TEXT and not is_protected
        if holds_text and tag_of(code) == "mrk" and not self._keeps_notes:
            return self.text(code)

        start = span_starts.get(code, code)  # the two ends of a span share a number
        element_id = _first_attribute(start, "id", "startRef", "mid", "rid")
        number = self._number(tag_of(start), element_id or str(len(self._numbers)))
        if start is not code:
            tag = f"</x{number}>"
        elif holds_text or code in span_starts:
            tag = f"<x{number}>"
        else:
            tag = f"<x{number}/>"
        self._elements.setdefault(tag, code)
        if holds_text:
            return f"{tag}{self.text(code)}</x{number}>"
        self._whole.add(tag)
        return tag

    def _pieces(self, text: str) -> Iterator[Any]:
        """Cut a translation into texts and tags. A fence's tag gives way to what it stands for."""
        for piece in _NUMBERED_TAG.split(NOT_XML.sub(" ", text)):
            if piece in self._fenced:
                yield from self._fenced[piece]
            else:
                yield piece
