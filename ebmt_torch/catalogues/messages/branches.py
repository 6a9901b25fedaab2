"""Messages that choose between branches: ICU's plural and select, and Fluent's selectors."""

from dataclasses import dataclass

import regex

_ICU = regex.compile(r"\{\s*[\w.]+\s*,\s*(plural|selectordinal|select)\s*,(?:\s*offset:\s*\d+)?")
_ICU_BRANCH = regex.compile(r"\s*(?:=\d+|[\w-]+)\s*\{")
_FLUENT = regex.compile(r"\{\s*[^{}\n]{1,200}?->")
_FLUENT_BRANCH = regex.compile(r"\s*\*?\[[\w.-]+\][ \t]*")
_FLUENT_TEXT = regex.compile(r"(?:(?!\s+\*?\[[\w.-]+\]|\s*\})(?:[^{}]|(\{(?:[^{}]|(?1))*\})))*")
_BALANCED = regex.compile(r"(?:'[{}]+'|[^{}]|(\{(?:[^{}]|(?1))*\}))*+")
_CLOSING = regex.compile(r"\s*\}")


@dataclass(frozen=True)
class Choice:
    """One plural or select expression, by its character offsets in a message."""

    start: int
    end: int
    branches: list[tuple[int, int]]  # the span of each one's text
    counts: bool  # whether # stands for the number in them


def _choice_at(text: str, opening: regex.Match[str]) -> Choice | None:
    is_icu = opening.re is _ICU
    at = opening.end()
    branches = []
    while branch := (_ICU_BRANCH if is_icu else _FLUENT_BRANCH).match(text, at):
        inside = (_BALANCED if is_icu else _FLUENT_TEXT).match(text, branch.end())
        if not inside or (is_icu and not text.startswith("}", inside.end())):
            return None
        branches.append(inside.span())
        at = inside.end() + is_icu
    if not branches or not (closing := _CLOSING.match(text, at)):
        return None
    return Choice(opening.start(), closing.end(), branches, is_icu and opening[1] != "select")


def choices(text: str) -> list[Choice]:
    """The outermost ones, in order."""
    found: list[Choice] = []
    for brace in regex.finditer(r"\{", text):
        if not found or brace.start() >= found[-1].end:
            opening = _ICU.match(text, brace.start()) or _FLUENT.match(text, brace.start())
            found += filter(None, [_choice_at(text, opening)] if opening else [])
    return found
