"""Line breaks and tabs in a message. A break inside a sentence only wraps it."""

from dataclasses import dataclass
from itertools import accumulate

import regex

from ebmt_torch.catalogues.messages.branches import choices
from ebmt_torch.catalogues.messages.frames import StandIns
from ebmt_torch.text.literals import split_literals

_BREAK = regex.compile(r"(\s*[\n\t]\s*| {3,})")
_ENDS_A_THOUGHT = regex.compile(r"[.:!?。：！？>][\"”')]?$")
_STARTS_A_THOUGHT = regex.compile(r"[-*•#<]|\d+[.)]|\w+:")
_SHORTEST_WRAPPED = 30  # characters; a shorter line before a capital ended of its own accord


@dataclass(frozen=True)
class Passage:
    """Lines of a message that are translated as one text."""

    lines: list[str]
    breaks: list[str]  # one after each line

    @property
    def text(self) -> str:
        return " ".join(self.lines)

    def wrapped(self, translation: str) -> str:
        """Broken as often as the source, at the spaces nearest to the same relative places."""
        gaps = []
        at = 0
        for piece, kind in split_literals(translation):
            gaps += [at + n for n, x in enumerate(piece) if x == " " and not kind]
            at += len(piece)
        pieces = list[str]()
        done = 0
        for end, own in zip(accumulate(map(len, self.lines[:-1])), self.breaks, strict=False):
            wanted = end * len(translation) / len(self.text)
            if later := [gap for gap in gaps if gap >= done]:
                at = min((abs(gap - wanted), gap) for gap in later)[1]
                pieces += translation[done:at], own
                done = at + 1
        return "".join(pieces) + translation[done:] + self.breaks[-1]


def _only_wraps(before: str, gap: str, after: str) -> bool:
    if gap.strip(" \r") != "\n" or not (before and after) or _ENDS_A_THOUGHT.search(before):
        return False
    is_long = len(before) >= _SHORTEST_WRAPPED and not gap.endswith(" ")
    return not _STARTS_A_THOUGHT.match(after) and (after[0].islower() or is_long)


def passages(message: str) -> list[Passage]:
    """Parts that are translated apart. A choice between branches is never cut."""
    stand_in = StandIns(message)
    for choice in reversed(choices(message)):
        own = message[choice.start : choice.end]
        message = message[: choice.start] + stand_in(own) + message[choice.end :]
    head = message[: len(message) - len(message.lstrip())]
    parts = _BREAK.split(message.strip())
    tail = message.lstrip()[len(message.strip()) :]
    found = [Passage([""], [head])]
    goes_on = False
    for line, gap, following in zip(
        parts[::2], [*parts[1::2], tail], [*parts[2::2], ""], strict=True
    ):
        found += [] if goes_on else [Passage([], [])]
        found[-1].lines.append(stand_in.restored(line))
        found[-1].breaks.append(gap)
        goes_on = _only_wraps(line, gap, following)
    return found
