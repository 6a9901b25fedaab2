"""Markup around words: paired tags, emphasis and links. It is taken off, and put back later.

Places count the characters that are not spaces, as cleaning and tokenising keep those.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import regex

from ebmt_torch.text.literals import LITERAL, literal_kind

_EDGE = r"(?<![A-Za-z0-9_*\\])"
_INSIDE = (
    r"(?P<inside>(?![\s*])(?:``[^`]{1,500}``|\*[^*]{1,100}\*(?=.*\*\*)|[^*]){1,500}?(?<![\s\\]))"
)
_AROUND = "|".join(
    [
        r"(?P<start>:(?:ref|doc|term):`)(?P<inside>[^`<>]{1,500}?)(?P<end> ?<[^`<>]{1,500}>`)",
        r"(?<!`)(?P<start>`)(?P<inside>[^`<>\s][^`<>]{0,500}?)(?P<end> ?<[^`<>]{1,500}>`__?)",
        r"(?P<start>!?\[)(?P<inside>[^\[\]]{1,500})(?P<end>\]\([^()\s]{1,500}(?: \"[^\"]*\")?\))",
        rf"{_EDGE}(?P<start>\*{{1,3}}){_INSIDE}(?P<end>(?P=start))(?![A-Za-z0-9*])",
    ]
)
_MARKUP = regex.compile(f"{_AROUND}|{LITERAL.pattern}")
_POSSIBLE = regex.compile(r"[<*]|\]\(")
_TAG = regex.compile(r"<(/?)([A-Za-z0-9][^\s/>]*)[^>]*?(/?)>")
_DEEPEST = 20  # of emphasis and links, whose patterns hardly nest at all


@dataclass(frozen=True)
class Mark:
    """A pair of tags or emphasis marks, and the stretch of text between them."""

    opening: str
    closing: str
    start: int
    end: int


def size_of(text: str) -> int:
    return len("".join(text.split()))


def nesting_of(marks: Sequence[Mark]) -> int:
    """The most marks that are open at one place."""
    changes = sorted(x for mark in marks for x in ((mark.start, 1), (mark.end, -1)))
    return max(accumulate(change for _, change in changes), default=0)


def _pieces(text: str, is_emphasis: Callable[[str], bool], depth: int) -> Iterator[tuple[str, str]]:
    """Each with its role: none for text, `+name` if it opens a pair, and `-name` if it closes."""
    done = 0
    for match in _MARKUP.finditer(text) if depth < _DEEPEST else ():
        yield text[done : match.start()], ""
        done = match.end()
        tag = match["tag"] and _TAG.fullmatch(match[0])
        is_name = literal_kind(match[0]) == "<argument>" and not is_emphasis(match[0])
        if match["inside"] and not is_name:
            yield match["start"], f"+{depth} "
            yield from _pieces(match["inside"], is_emphasis, depth + 1)
            yield match["end"], f"-{depth} "
        else:
            yield match[0], "+-"[bool(tag[1])] + tag[2].lower() if tag and not tag[3] else ""
    yield text[done:], ""


def without_marks(
    text: str, is_emphasis: Callable[[str], bool] = lambda _: False
) -> tuple[str, list[Mark]]:
    """The marks are in the order in which they open. A tag with no partner, or no text, stays."""
    if not _POSSIBLE.search(text):
        return text, []
    pieces = list(_pieces(text, is_emphasis, 0))
    stack = list[int]()
    pairs = []
    filled = list(accumulate(not role and size_of(x) for x, role in pieces))
    waiting = Counter[str]()  # the names on the stack
    for at, (_, role) in enumerate(pieces):
        if role.startswith("+"):
            stack.append(at)
            waiting[role[1:]] += 1
        while role.startswith("-") and waiting[role[1:]]:
            opened = stack.pop()
            waiting[name := pieces[opened][1][1:]] -= 1
            if name == role[1:]:
                pairs += [(opened, at)] * (filled[at] > filled[opened])
                break
    removed = {at for pair in pairs for at in pair}
    kept = ["" if at in removed else piece for at, (piece, _) in enumerate(pieces)]
    for before, after in pairwise(sorted(removed)):  # "<li>One</li><li>Two</li>" has two words
        if pieces[before][1][0] + pieces[after][1][0] == "-+" and filled[before] == filled[after]:
            kept[before] = " "
    places = list(accumulate(map(size_of, kept)))
    marks = [Mark(pieces[a][0], pieces[b][0], places[a], places[b]) for a, b in sorted(pairs)]
    return "".join(kept), marks
