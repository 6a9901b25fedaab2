"""Putting marks around the translations of the words that they held."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate

from ebmt_torch.catalogues.messages.marks import Mark, size_of
from ebmt_torch.text.segmenters import CONTINUATION
from ebmt_torch.text.sentence import Sentence

Span = tuple[int, int]
_LINKED_OUTSIDE = -0.7  # what a token adds to a span if it links outside; one linked inside adds 1
_UNLINKED = -0.01  # slightly below 0, so that a span does not grow over unlinked tokens


def token_ends(text: Sentence) -> list[int]:
    """In characters that are not spaces."""
    return list(accumulate(size_of(x.removeprefix(CONTINUATION) or x) for x in text.surfaces))


def _best_run(scores: Sequence[float], room: Span) -> Span:
    """The run of tokens with the highest sum. It is empty only if none is free."""
    best = -math.inf
    found = (room[1], room[1])
    total = 0.0
    start = room[0]
    for at in range(*room):
        total, start = (total + scores[at], start) if total > 0 else (scores[at], at)
        if total > best:
            best = total
            found = (start, at + 1)
    return found


def _scores(inside: range, origins: Sequence[set[int]], sources: int) -> list[float]:
    scores = [
        1.0 if any(x in inside for x in own) else _LINKED_OUTSIDE if own else _UNLINKED
        for own in origins
    ]
    if max(scores) < 0:  # no link: a free word near the same relative place
        middle = (inside.start + inside.stop) / 2 / sources
        return [x - abs((at + 0.5) / len(scores) - middle) for at, x in enumerate(scores)]
    return scores


def _spans(
    marks: Sequence[Mark], source: Sentence, origins: Sequence[set[int]]
) -> list[tuple[Span, int]]:
    """The target tokens of each mark, and how many marks are around it."""
    ends = token_ends(source)
    spans = list[tuple[Span, int]]()
    outer: list[tuple[int, Span, list[Span]]] = [(1 << 62, (0, len(origins)), [])]
    for mark in marks:
        while mark.start >= outer[-1][0]:
            outer.pop()
        _, room, taken = outer[-1]
        inside = range(bisect_right(ends, mark.start), bisect_left(ends, mark.end) + 1)
        scores = _scores(inside, origins, len(source))
        for start, end in taken:
            scores[start:end] = [-math.inf] * (end - start)
        span = _best_run(scores, room)
        if not taken and mark.start == 0 and mark.end >= ends[-1]:
            span = room
        taken.append(span)
        spans.append((span, len(outer)))
        outer.append((mark.end, span, []))
    return spans


def with_marks(
    text: str,
    marks: Sequence[Mark],
    source: Sentence,
    target: Sentence,
    links: Iterable[tuple[int, int]],
) -> str:
    """`target` has the tokens of `text`, and `links` join them to those of the source."""
    if not len(target) or not len(source):
        return "".join(mark.opening + mark.closing for mark in marks) + text
    origins: list[set[int]] = [set() for _ in target.words]
    for i, j in links:
        origins[j].add(i)
    places = [at for at, character in enumerate(text) if not character.isspace()]
    ends = [0, *(min(end, len(places)) for end in token_ends(target))]
    inserts = []  # the place; whether it opens; the depth; the text
    for mark, ((start, end), depth) in zip(marks, _spans(marks, source, origins), strict=True):
        first = places[min(ends[start], len(places) - 1)]
        last = places[ends[end] - 1] + 1
        if start == end:
            inserts.append((last, 0, -depth, mark.opening + mark.closing))
            continue
        # reStructuredText does not see markup that touches a letter, as it would in Chinese.
        is_light = not mark.opening.startswith(("<", "[", "!"))
        before, after = (
            " " * (is_light and x.isalnum()) for x in (text[:first][-1:], text[last:][:1])
        )
        inserts.append((first, 1, depth, before + mark.opening))
        inserts.append((last, 0, -depth, mark.closing + after))
    for place, *_, insert in sorted(inserts, reverse=True):
        text = text[:place] + insert + text[place:]
    return text
