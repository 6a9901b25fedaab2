"""Finding the choices in a message: the parts whose wording depends on a number or a gender.

Programs write these in the syntax of Unicode's ICU library, or of Mozilla's Fluent. Each of these
is one choice with two branches:

    ICU:     {n, plural, one {# file} other {# files}}
    Fluent:  { $n ->
                 [one] One file
                *[other] { $n } files
             }
"""

from dataclasses import dataclass

import regex

# `{n, plural,` or `{gender, select,`
_ICU_OPENING = regex.compile(
    r"\{\s*[\w.]+\s*,\s*(plural|selectordinal|select)\s*,(?:\s*offset:\s*\d+)?"
)
_ICU_LABEL = regex.compile(r"\s*(?:=\d+|[\w-]+)\s*\{")  # ` one {` or ` =0 {`
# All up to the first brace that is not paired or quoted, such as `{name} has # files`.
# `(?1)` matches group 1 again, and so braces within braces.
_ICU_TEXT = regex.compile(r"(?:'[{}]+'|[^{}]|(\{(?:[^{}]|(?1))*\}))*+")

_FLUENT_OPENING = regex.compile(r"\{\s*[^{}\n]{1,200}?->")  # `{ $n ->`
_FLUENT_LABEL = regex.compile(r"\s*\*?\[[\w.-]+\][ \t]*")  # ` [one] ` or ` *[other] `
# All up to the next label or the closing brace, such as `{ $n } files`.
_FLUENT_TEXT = regex.compile(r"(?:(?!\s+\*?\[[\w.-]+\]|\s*\})(?:[^{}]|(\{(?:[^{}]|(?1))*\})))*")

_CLOSING = regex.compile(r"\s*\}")  # ` }`


@dataclass(frozen=True)
class Choice:
    """One plural or select expression, by its character offsets in a message."""

    start: int
    end: int
    branches: list[tuple[int, int]]  # the start and the end of each branch's text
    hash_is_number: bool  # whether `#` in a branch stands for the number, as in ICU's plurals


def _read_choice(text: str, start: int) -> Choice | None:
    """Read the choice that opens with the brace at `start`, if a well-formed one does."""
    icu_opening = _ICU_OPENING.match(text, start)
    opening = icu_opening or _FLUENT_OPENING.match(text, start)
    if opening is None:
        return None
    is_icu = icu_opening is not None
    label_pattern = _ICU_LABEL if is_icu else _FLUENT_LABEL
    text_pattern = _ICU_TEXT if is_icu else _FLUENT_TEXT

    branches = []
    position = opening.end()
    while label := label_pattern.match(text, position):
        branch = text_pattern.match(text, label.end())
        if branch is None:
            return None
        branches.append(branch.span())
        position = branch.end()
        if is_icu:  # each of its branches has a closing brace
            if not text.startswith("}", position):
                return None
            position += 1

    closing = _CLOSING.match(text, position)
    if not branches or closing is None:
        return None
    hash_is_number = is_icu and opening[1] != "select"
    return Choice(start, closing.end(), branches, hash_is_number)


def choices(text: str) -> list[Choice]:
    """List the choices of a message from left to right, without those that lie inside another.

    >>> message = "{n, plural, one {# file} other {# files}}"
    >>> [message[start:end] for start, end in choices(message)[0].branches]
    ['# file', '# files']
    """
    outermost: list[Choice] = []
    for brace in regex.finditer(r"\{", text):
        if outermost and brace.start() < outermost[-1].end:
            continue
        choice = _read_choice(text, brace.start())
        if choice is not None:
            outermost.append(choice)
    return outermost
