"""The editions of the rules for tokens: all that an older checkpoint tokenises in another way.

A model knows only the tokens that it was trained on, so it must go on cutting each new input as it
did then. No migration of its tensors can do that. Instead, a checkpoint records the number of its
edition, and this file says what the number means. Checkpoints of format 1 have edition 1.

A *literal* is a span that is one token and is copied, such as a number, a tag or a name from code.
`PATTERNS` has today's regular expression for each kind, and the older editions replace some. For
example, "-5" is one number from edition 3 on. Before that, its sign was a token of its own.
"""

from dataclasses import dataclass
from functools import cache

import regex

from ebmt_torch.text.literals import (
    BACKTICKS,
    PATTERNS,
    PLAIN_IDENTIFIER,
    PLAIN_TAG,
    compile_kinds,
    signed_number,
    unsigned_number,
)

LATEST_EDITION = 4

_LITERALS_OF_EDITION_2 = PATTERNS | {"identifier": PLAIN_IDENTIFIER}
_LITERALS_OF_EDITION_1 = _LITERALS_OF_EDITION_2 | {
    "code": BACKTICKS,
    "tag": PLAIN_TAG,
    "placeholder": (
        r"(?<!\d)%(?:\d\$|\(\w+\))?[-+#0]?\d*(?:\.\d+)?l{0,2}[sdifrux@]"  # %s or %(size).2f
        r"|\{\{[^{}]{0,60}\}\}|\$?\{[\w.:!<>,]{0,60}\}"  # {{ name }} or ${name}
    ),
    "argument": r"\*[A-Za-z_][A-Za-z0-9_.]*\*(?!\*)",  # *path*
}


@dataclass(frozen=True)
class Edition:
    """Which rules an edition has. The latest has them all."""

    has_rules_by_language: bool  # for Moses' tokeniser and lower case; if not, English ones serve
    takes_out_marks: bool  # tags and emphasis around words are removed before tokenising
    keeps_double_colon: bool  # as one token
    keeps_acronyms: bool  # Hebrew ones, which have a quotation mark inside
    drops_breaking_hints: bool  # such as soft hyphens
    widens_kana: bool  # half-width Japanese katakana get their usual forms

    @staticmethod
    def numbered(number: int) -> "Edition":
        return Edition(
            has_rules_by_language=number >= 2,
            takes_out_marks=number >= 2,
            keeps_double_colon=number >= 2,
            keeps_acronyms=number >= 3,
            drops_breaking_hints=number >= 3,
            widens_kana=number >= 4,
        )


@cache
def literal_pattern(edition: int, decimal: str, group: str) -> regex.Pattern[str]:
    """An edition's pattern of all literals, for a language with these symbols in its numbers."""
    if edition == 1:
        return compile_kinds(_LITERALS_OF_EDITION_1)
    if edition == 2:
        return compile_kinds(_LITERALS_OF_EDITION_2 | {"number": unsigned_number(decimal, group)})
    return compile_kinds(PATTERNS | {"number": signed_number(decimal, group)})
