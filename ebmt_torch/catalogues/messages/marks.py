"""Taking the markup off a text: paired tags, emphasis and links.

A mark is a pair, such as `<b>` and `</b>`, with the stretch of text between them. The plain text is
translated, and `projection.py` puts the marks back. Places in the text count only the characters
that are not spaces, since cleaning and tokenising keep just those.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple

import regex

from ebmt_torch.text.literals import LITERAL, literal_kind

# Each of these four has the groups `start`, `inside` and `end`. Only `inside` is translated.
# Sphinx's :ref:`the guide <install>`
_ROLE = r"(?P<start>:(?:ref|doc|term):`)(?P<inside>[^`<>]{1,500}?)(?P<end> ?<[^`<>]{1,500}>`)"
# reStructuredText's `the guide <install.html>`_
_RST_LINK = r"(?<!`)(?P<start>`)(?P<inside>[^`<>\s][^`<>]{0,500}?)(?P<end> ?<[^`<>]{1,500}>`__?)"
# Markdown's [the guide](install.html), or ![a cat](cat.png "Title")
_MARKDOWN_LINK = (
    r"(?P<start>!?\[)(?P<inside>[^\[\]]{1,500})(?P<end>\]\([^()\s]{1,500}(?: \"[^\"]*\")?\))"
)
# *this*, or **all of *this* here**
_EMPHASIS = (
    r"(?<![A-Za-z0-9_*\\])(?P<start>\*{1,3})"
    r"(?P<inside>(?![\s*])(?:``[^`]{1,500}``|\*[^*]{1,100}\*(?=.*\*\*)|[^*]){1,500}?(?<![\s\\]))"
    r"(?P<end>(?P=start))(?![A-Za-z0-9*])"
)
# A literal is a tag, a URL, some code or the like. Matching it keeps us from searching within it.
_MARKUP = regex.compile("|".join([_ROLE, _RST_LINK, _MARKDOWN_LINK, _EMPHASIS, LITERAL.pattern]))
_SIGN_OF_MARKUP = regex.compile(r"[<*]|\]\(")  # `<`, `*` or `](`; most texts have none
# `<a href="b">`, `</a>` or `<br/>`
_TAG = regex.compile(r"<(?P<closes>/?)(?P<name>[A-Za-z0-9][^\s/>]*)[^>]*?(?P<is_lone>/?)>")
_DEEPEST = 20  # levels of emphasis and links, whose patterns hardly nest at all


@dataclass(frozen=True)
class Mark:
    """A pair of tags or emphasis marks, and the stretch of text between them."""

    opening: str
    closing: str
    start: int
    end: int


class _Piece(NamedTuple):
    """A stretch of a text: plain text, or one half of what may be a mark."""

    text: str
    role: Literal["text", "opens", "closes"] = "text"
    name: str = ""  # the two halves of a mark have the same one, such as `b`


def size_of(text: str) -> int:
    """Count the characters that are not spaces."""
    return len("".join(text.split()))


def nesting_of(marks: Sequence[Mark]) -> int:
    """Give the most marks that are open at one place."""
    changes = []
    for mark in marks:
        changes.append((mark.start, 1))
        changes.append((mark.end, -1))
    open_counts = accumulate(change for _, change in sorted(changes))
    return max(open_counts, default=0)


def _literal_piece(match: regex.Match[str]) -> _Piece:
    """A tag opens or closes a mark, unless it stands alone as `<br/>` does. All else is text."""
    tag = _TAG.fullmatch(match[0]) if match["tag"] else None
    if tag is None or tag["is_lone"]:
        return _Piece(match[0])
    return _Piece(match[0], "closes" if tag["closes"] else "opens", tag["name"].lower())


def _pieces(text: str, is_emphasis: Callable[[str], bool], depth: int) -> Iterator[_Piece]:
    """Cut a text into pieces. `depth` counts the links and the emphasis that it lies in."""
    if depth >= _DEEPEST:
        yield _Piece(text)
        return
    done = 0
    for match in _MARKUP.finditer(text):
        yield _Piece(text[done : match.start()])
        done = match.end()
        # Manuals also write the name of a function's argument between stars, as in *path*.
        is_argument = literal_kind(match[0]) == "<argument>" and not is_emphasis(match[0])
        if match["inside"] and not is_argument:
            name = f"level {depth}"  # no tag has a space in its name
            yield _Piece(match["start"], "opens", name)
            yield from _pieces(match["inside"], is_emphasis, depth + 1)
            yield _Piece(match["end"], "closes", name)
        else:
            yield _literal_piece(match)
    yield _Piece(text[done:])


def _pairs(pieces: Sequence[_Piece]) -> Iterator[tuple[int, int]]:
    """Give the indexes of each two pieces that open and close one mark."""
    stack = []  # the indexes of the pieces that are still open
    open_names = Counter[str]()
    for index, piece in enumerate(pieces):
        if piece.role == "opens":
            stack.append(index)
            open_names[piece.name] += 1
        elif piece.role == "closes":
            # Tags that opened since its partner, and never closed, are given up on the way.
            while open_names[piece.name]:
                opening = stack.pop()
                open_names[pieces[opening].name] -= 1
                if pieces[opening].name == piece.name:
                    yield opening, index
                    break


def without_marks(
    text: str, is_emphasis: Callable[[str], bool] = lambda _: False
) -> tuple[str, list[Mark]]:
    """Give the plain text, and its marks in the order in which they open.

    A tag with no partner, or a pair with no text between them, stays in the text. `is_emphasis`
    says whether one starred word, such as `*not*`, is emphasis rather than a name.

    >>> without_marks("Do <b>not</b> go")
    ('Do not go', [Mark(opening='<b>', closing='</b>', start=2, end=5)])
    """
    if not _SIGN_OF_MARKUP.search(text):
        return text, []
    pieces = list(_pieces(text, is_emphasis, 0))
    text_sizes = [size_of(piece.text) if piece.role == "text" else 0 for piece in pieces]
    text_so_far = list(accumulate(text_sizes))

    pairs = []
    removed: set[int] = set()
    for opening, closing in _pairs(pieces):
        if text_so_far[closing] > text_so_far[opening]:
            pairs.append((opening, closing))
            removed.update((opening, closing))

    kept = ["" if index in removed else piece.text for index, piece in enumerate(pieces)]
    for left, right in pairwise(sorted(removed)):
        is_between_marks = pieces[left].role == "closes" and pieces[right].role == "opens"
        if is_between_marks and text_so_far[left] == text_so_far[right]:
            kept[left] = " "  # "<li>One</li><li>Two</li>" has two words

    places = list(accumulate(size_of(piece) for piece in kept))
    marks = [
        Mark(pieces[opening].text, pieces[closing].text, places[opening], places[closing])
        for opening, closing in sorted(pairs)
    ]
    return "".join(kept), marks
