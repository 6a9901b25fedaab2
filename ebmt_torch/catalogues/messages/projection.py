"""Putting marks, such as `<b>` and `</b>`, around the translations of the words that they held.

Word links say which source tokens each target token comes from. A target token scores well if it
links into the mark, and badly if it links elsewhere. The mark goes around the run of tokens with
the best sum, inside the marks that were around it and clear of those that were beside it.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from ebmt_torch.catalogues.messages.marks import Mark, size_of
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.sentence import Sentence

Span = tuple[int, int]  # the first token, and one past the last

# What a target token adds to the score of a run.
_LINKED_INSIDE = 1.0
_LINKED_OUTSIDE = -0.7
_UNLINKED = -0.01  # slightly below 0, so that a span does not grow over unlinked tokens


@dataclass
class _OpenMark:
    """A mark that has its place, and that later marks may lie in."""

    source_end: float  # in characters that are not spaces
    span: Span  # its target tokens
    taken: list[Span] = field(default_factory=list)  # by the marks directly inside it


class _Insertion(NamedTuple):
    """Markup to insert. Sorting these gives the order in which they must stand in the text."""

    offset: int
    opens: bool  # at one offset, marks close before others open
    order: int  # outer marks open first, and close last
    markup: str


def token_ends(text: Sentence) -> list[int]:
    """Give the place where each token ends, counted in characters that are not spaces."""
    sizes = []
    for surface in text.surfaces:
        # The sign that continues a word is not in the text, unless it is the whole token.
        written = surface if surface == CONTINUATION else surface.removeprefix(CONTINUATION)
        sizes.append(size_of(written))
    return list(accumulate(sizes))


def _best_run(scores: Sequence[float], room: Span) -> Span:
    """Find the run of tokens within `room` that has the highest sum (Kadane's algorithm).

    The run is empty only if no token is free.
    """
    room_start, room_end = room
    best_total = -math.inf
    best_run = (room_end, room_end)
    total = 0.0
    start = room_start
    for token in range(room_start, room_end):
        if total > 0:
            total += scores[token]
        else:  # the tokens so far can only hurt, so a new run starts here
            total = scores[token]
            start = token
        if total > best_total:
            best_total = total
            best_run = (start, token + 1)
    return best_run


def _scores(marked: range, origins: Sequence[set[int]], source_length: int) -> list[float]:
    """Score each target token for a mark that held the source tokens `marked`."""
    scores = []
    for linked in origins:
        if not linked:
            scores.append(_UNLINKED)
        elif any(origin in marked for origin in linked):
            scores.append(_LINKED_INSIDE)
        else:
            scores.append(_LINKED_OUTSIDE)
    if max(scores) < 0:  # nothing links into the mark, so prefer the same relative place
        mark_place = (marked.start + marked.stop) / 2 / source_length
        for token in range(len(scores)):
            token_place = (token + 0.5) / len(scores)
            scores[token] -= abs(token_place - mark_place)
    return scores


def _spans(
    marks: Sequence[Mark], source: Sentence, origins: Sequence[set[int]]
) -> list[tuple[Span, int]]:
    """Give the target tokens of each mark, and its depth, which is 1 for an outermost one."""
    source_ends = token_ends(source)
    placed = []
    whole_sentence = _OpenMark(math.inf, (0, len(origins)))
    stack = [whole_sentence]
    for mark in marks:
        while mark.start >= stack[-1].source_end:
            stack.pop()
        parent = stack[-1]
        first_marked = bisect_right(source_ends, mark.start)
        last_marked = bisect_left(source_ends, mark.end)
        scores = _scores(range(first_marked, last_marked + 1), origins, len(source))
        for start, end in parent.taken:
            scores[start:end] = [-math.inf] * (end - start)

        if not parent.taken and mark.start == 0 and mark.end >= source_ends[-1]:
            span = parent.span  # it held all of the source
        else:
            span = _best_run(scores, parent.span)
        parent.taken.append(span)
        placed.append((span, len(stack)))
        stack.append(_OpenMark(mark.end, span))
    return placed


def with_marks(
    text: str,
    marks: Sequence[Mark],
    source: Sentence,
    target: Sentence,
    links: Iterable[tuple[int, int]],
) -> str:
    """Insert the marks of a source into `text`, its translation.

    `target` has the tokens of `text`. Each link is a source position and a target position.
    """
    if not len(target) or not len(source):
        return "".join(mark.opening + mark.closing for mark in marks) + text
    origins: list[set[int]] = [set() for _ in target.words]
    for source_position, target_position in links:
        origins[target_position].add(source_position)

    # `bounds` counts the characters that are not spaces, and `offsets` finds those in `text`.
    offsets = [offset for offset, character in enumerate(text) if not character.isspace()]
    bounds = [0] + [min(end, len(offsets)) for end in token_ends(target)]

    insertions = []
    for mark, (span, depth) in zip(marks, _spans(marks, source, origins), strict=True):
        start, end = span
        start_offset = offsets[min(bounds[start], len(offsets) - 1)]
        end_offset = offsets[bounds[end] - 1] + 1
        if start == end:
            insertions.append(_Insertion(end_offset, False, -depth, mark.opening + mark.closing))
            continue
        opening = mark.opening
        closing = mark.closing
        # reStructuredText does not see markup that touches a letter, as it would in Chinese.
        needs_spaces = not opening.startswith(("<", "[", "!"))
        if needs_spaces and start_offset > 0 and text[start_offset - 1].isalnum():
            opening = " " + opening
        if needs_spaces and end_offset < len(text) and text[end_offset].isalnum():
            closing = closing + " "
        insertions.append(_Insertion(start_offset, True, depth, opening))
        insertions.append(_Insertion(end_offset, False, -depth, closing))

    for insertion in sorted(insertions, reverse=True):  # so that earlier offsets stay true
        text = text[: insertion.offset] + insertion.markup + text[insertion.offset :]
    return text
