"""Cutting a message at its line breaks and tabs, and breaking its translation in the same way.

Some breaks end a thought, and the texts on either side are translated apart. Others only wrap a
long sentence. The lines that those join make one passage, which is translated as a whole and then
wrapped again.
"""

from dataclasses import dataclass

import regex

from ebmt_torch.catalogues.messages.branches import choices
from ebmt_torch.catalogues.messages.frames import StandIns
from ebmt_torch.text.literals import offsets_outside_literals

_BREAK = regex.compile(r"(\s*[\n\t]\s*| {3,})")  # a line end or a tab, or three spaces
_ENDS_A_THOUGHT = regex.compile(r"[.:!?。：！？>][\"”')]?$")  # the end of `Options:` or `(Done.)`
_STARTS_A_THOUGHT = regex.compile(r"[-*•#<]|\d+[.)]|\w+:")  # `-`, `2.` or `Note:`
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
        """Break a translation as often as the source, at about the same relative places."""
        spaces = _spaces(translation)
        pieces = []
        source_done = 0
        done = 0
        for line, line_break in zip(self.lines[:-1], self.breaks, strict=False):
            source_done += len(line)
            ideal = source_done * len(translation) / len(self.text)
            later_spaces = [space for space in spaces if space >= done]
            if later_spaces:
                cut = _nearest(later_spaces, ideal)
                pieces.append(translation[done:cut] + line_break)
                done = cut + 1
        pieces.append(translation[done:] + self.breaks[-1])
        return "".join(pieces)


def _nearest(offsets: list[int], ideal: float) -> int:
    return min(offsets, key=lambda offset: abs(offset - ideal))


def _spaces(text: str) -> list[int]:
    """List the offsets of the spaces, except those within a literal, such as a tag."""
    return [offset for offset in offsets_outside_literals(text) if text[offset] == " "]


def _only_wraps(line: str, line_break: str, next_line: str) -> bool:
    """Say whether a sentence goes on after this break."""
    is_one_line_end = line_break.strip(" \r") == "\n"
    if not is_one_line_end or not line or not next_line:
        return False
    if _ENDS_A_THOUGHT.search(line) or _STARTS_A_THOUGHT.match(next_line):
        return False
    if next_line[0].islower():
        return True
    is_indented = line_break.endswith(" ")
    return len(line) >= _SHORTEST_WRAPPED and not is_indented


def passages(message: str) -> list[Passage]:
    r"""Cut a message into the parts that are translated apart.

    The first has no text, and holds any space that the message starts with. A choice between
    branches, such as ICU's plural, is never cut.

    >>> [passage.text for passage in passages("Cannot open\nthe file.\nTry again.")]
    ['', 'Cannot open the file.', 'Try again.']
    """
    stand_ins = StandIns(message)
    for choice in reversed(choices(message)):
        stand_in = stand_ins.hide(message[choice.start : choice.end])
        message = message[: choice.start] + stand_in + message[choice.end :]

    leading_space = message.removesuffix(message.lstrip())
    trailing_space = message.lstrip().removeprefix(message.strip())
    lines_and_breaks = _BREAK.split(message.strip())  # they alternate
    lines = lines_and_breaks[::2]
    breaks = [*lines_and_breaks[1::2], trailing_space]
    next_lines = [*lines[1:], ""]

    parts = [Passage([""], [leading_space])]
    goes_on = False
    for line, line_break, next_line in zip(lines, breaks, next_lines, strict=True):
        if not goes_on:
            parts.append(Passage([], []))
        parts[-1].lines.append(stand_ins.restored(line))
        parts[-1].breaks.append(line_break)
        goes_on = _only_wraps(line, line_break, next_line)
    return parts
