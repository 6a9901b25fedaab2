"""Finding the placeholders of a message, such as the `%s` in "Cannot open %s".

A program replaces each placeholder with a value, so a translation must keep them all. Each
programming language writes them in its own way, and a gettext catalogue says which way with a flag
on the message, such as `c-format`. This file has a regular expression for each flag, a cautious one
for messages with no flag, and the class `Format`, which uses them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import regex

# The parts of a printf placeholder. `%-8.2lf` has the flag `-`, the size `8.2l`, and the
# conversion `f`.
_WIDTH = r"(?:\d+|\*(?:\d+\$)?)"  # `8`; or `*` and `*2$`, which take it from an argument
_SIZE = rf"{_WIDTH}?(?:\.{_WIDTH}?)?(?:hh|ll|[hlLqjzt])?"  # `8`, `.2`, `ll`, or all: `8.2l`
_CONVERSION = r"(?:[diouxXeEfFgGaAcCsSpnm@]|<PRI\w+>)"  # `d`, `s` or `<PRIu64>`

# The placeholders of each programming language. `%%` is how printf writes a percent sign.
_C = rf"%%|%(?:\d+\$)?[-+ #0'I]*{_SIZE}{_CONVERSION}"  # `%s`, `%-8.2f` or `%2$d`
_PYTHON = rf"%%|%(?:\([^()]*\))?[-+ #0]*{_SIZE}[diouxXeEfFgGcrsa]"  # `%r` or `%(name)s`
_PERL_BRACES = r"\{[A-Za-z_]\w*\}"  # `{name}`
_QT = r"%L?(?:[1-9]\d?|n)"  # `%1`, `%L2` or `%n`
_SHELL = r"\$[A-Za-z_][A-Za-z0-9_]*|\$\{[^{}]{1,60}\}"  # `$HOME` or `${name}`
_RUBY = r"%\{\w+\}|%<\w+>[-+#0]*\d*(?:\.\d+)?[A-Za-z]"  # `%{name}` or `%<price>.2f`
_JAVA_PRINTF = r"%%|%(?:\d+\$|<)?[-+ #0,(]*\d*(?:\.\d+)?(?:[tT]?[A-Za-z])"  # `%,d` or `%1$tY`
_JAVA_NUMBERED = r"\{\d+\}"  # `{0}`
# `{0,number}` or `{day, date, short}`
_JAVA_TYPED = (
    r"\{ ?\w+ ?,\s*(?:number|date|time|spellout|ordinal|duration|choice)\b(?:[^{}]|\{[^{}]*\})*\}"
)
# `{}`, `{0}`, `{user.name!r}` or `{price:>8.2f}`
_BRACES = r"\{[\w.\[\]]{0,60}(?:![rsa])?(?::(?:[^{}]|\{[^{}]{0,60}\}){0,60})?\}"
_DOUBLED_BRACE = r"\{\{|\}\}"  # `{{` or `}}`, which stand for one brace
_CSHARP_ALIGNED = r"\{\d+,-?\d+(?::[^{}]*)?\}"  # `{0,-10}` or `{0,8:N2}`
# `{ $name }`, `{ -brand }` or `{ NUMBER($count) }`
_FLUENT = r"\{\s*(?:[$-]?[A-Za-z][\w.-]*(?:\([^{}()]{0,200}\))?|\"[^\"]{0,60}\")\s*\}"
# `{{{ html }}}`, `{{ name }}`, `{% if user %}` or `#{name}`
_TEMPLATES = r"\{\{\{[^{}]{0,100}\}\}\}|\{\{[^{}]{0,100}\}\}|\{%[^{}]{0,200}%\}|#\{[^{}]{1,60}\}"

# Each key lists the languages that share a grammar, by the names that gettext gives them.
_GRAMMARS = {
    "c objc awk gcc-internal perl tcl lua javascript php go": _C,
    "python": _PYTHON,
    "python-brace csharp c++ rust": f"{_DOUBLED_BRACE}|{_BRACES}|{_CSHARP_ALIGNED}",
    "perl-brace": _PERL_BRACES,
    "qt qt-plural kde kde-kuit": _QT,
    "sh": _SHELL,
    "ruby": f"{_RUBY}|{_C}",
    "java": f"{_JAVA_TYPED}|{_JAVA_NUMBERED}",
    "java-printf": _JAVA_PRINTF,
}
_PATTERN_OF_FLAG = {
    f"{language}-format": regex.compile(grammar)
    for languages, grammar in _GRAMMARS.items()
    for language in languages.split()
}

# What counts as a placeholder in a message with no flag. It is stricter than the grammars above,
# so that "50% of", "%50" and "$5" stay text. The first alternative that matches wins.
ANY_FORMAT = "|".join(
    [
        "%%",
        _RUBY,
        rf"%\([^()\s]{{1,60}}\)[-+ #0]*{_SIZE}[A-Za-z]",  # Python's `%(name)s`
        rf"(?<!\d)%(?:\d+\$)?[-+#0']*{_SIZE}{_CONVERSION}",  # C's `%5d`, but not `% d`
        r"(?<!\d)%L?[1-9](?!\d)",  # Qt's `%1`
        r"(?<!\d)%[-_]?[A-Za-z](?![a-z]{2})",  # strftime's `%Y` or `%-d`, with any letter
        _TEMPLATES,
        r"\$\([A-Za-z_]\w*\)",  # make's `$(NAME)`
        rf"(?<![A-Za-z0-9])(?:{_SHELL})",  # `$HOME`, but not within a word
        r"\$\{[^{}]{1,60}\}",  # `${name}`, even within a word
        _BRACES,
        _JAVA_TYPED,
        _FLUENT,
        r"\{[\w.:!<>,]{1,60}\}",  # any other short code in braces, such as `{0,10}`
    ]
)
_ANY_FORMAT = regex.compile(ANY_FORMAT)

# These three take apart one placeholder that has been found.
# All of `%s`, `{}` or `{:.2f}`, but not `%2$s`, `%(name)s`, `%1` or `{0}`.
_UNNUMBERED = regex.compile(r"%(?![(<{%]|\d+\$|L?\d+$|L?[mn]$).*|\{(?:[:!].*)?\}")
_POSITION = regex.compile(r"(?<=^%)(\d+)\$")  # the `2$` of `%2$s`
# The `-8.2` of `%-8.2f`.
_FLAGS_AND_WIDTH = regex.compile(r"(?<=^%(?:\([^()]*\))?)[-+ #0'I]*\d*(?:\.\d+)?(?=[A-Za-z<])")

_ESCAPES = ("%%", "{{", "}}")  # these print one character, and take no value


class Argument(NamedTuple):
    """A value that a message asks its program for."""

    position: int  # among printf's arguments, from 1; or 0 if `placeholder` itself says which
    placeholder: str  # without its position, flags, width and spaces: `%s` for `%2$-5s`


def is_unnumbered(placeholder: str) -> bool:
    """Say whether a placeholder just takes the next value, so that its order matters.

    >>> is_unnumbered("%s"), is_unnumbered("%2$s"), is_unnumbered("{name}")
    (True, False, False)
    """
    return bool(_UNNUMBERED.fullmatch(placeholder))


def _bare(placeholder: str) -> str:
    """Strip what a translator may change: the position, the flags, the width, and spaces."""
    without_position = _POSITION.sub("", placeholder)
    without_width = _FLAGS_AND_WIDTH.sub("", without_position)
    return "".join(without_width.split())


@dataclass(frozen=True)
class Format:
    """The way in which a program reads the placeholders of a message.

    With no flag that we know, whatever looks like a placeholder counts as one.

    >>> Format(("c-format",)).find("%d of {total} in %s")
    ['%d', '%s']
    >>> Format().find("%d of {total} is 50% of all")
    ['%d', '{total}']
    """

    flags: tuple[str, ...] = ()  # gettext's, such as `c-format` or `no-python-format`

    @cached_property
    def known_flags(self) -> list[str]:
        """The flags for which we have a grammar."""
        return [flag for flag in self.flags if flag in _PATTERN_OF_FLAG]

    @cached_property
    def pattern(self) -> regex.Pattern[str]:
        """The regular expression that matches one placeholder."""
        if not self.known_flags:
            return _ANY_FORMAT
        grammars = [_PATTERN_OF_FLAG[flag].pattern for flag in self.known_flags]
        return regex.compile("|".join(grammars))

    def find(self, text: str) -> list[str]:
        """List the placeholders of a text, from left to right."""
        placeholders = [match[0] for match in self.pattern.finditer(text)]
        denies_printf = "no-c-format" in self.flags or "no-python-format" in self.flags
        if denies_printf and not self.known_flags:
            return [placeholder for placeholder in placeholders if placeholder[0] != "%"]
        return placeholders

    def arguments(self, text: str) -> set[Argument]:
        """Give the values that a text asks for, however it orders and pads them.

        >>> Format().arguments("%2$s %1$d") == Format().arguments("%d %5s")
        True
        """
        arguments = set()
        unnumbered_so_far = 0
        for placeholder in self.find(text):
            if placeholder in _ESCAPES:
                continue
            written_position = _POSITION.search(placeholder)
            if written_position:
                position = int(written_position[1])
            elif is_unnumbered(placeholder):
                unnumbered_so_far += 1
                position = unnumbered_so_far
            else:
                position = 0
            arguments.add(Argument(position, _bare(placeholder)))
        return arguments

    def strays(self, text: str) -> set[str]:
        """Give the percent signs and braces outside placeholders that would upset the program.

        >>> Format(("c-format",)).strays("%d {files}: 100%")
        {'%'}
        """
        reserved = set()
        for flag in self.known_flags:
            grammar = _PATTERN_OF_FLAG[flag]
            if grammar.match("%%"):
                reserved.add("%")
            if grammar.match("{0}"):
                reserved.update("{}")
        plain_text = self.pattern.sub("", text)
        return reserved & set(plain_text)

    def in_order(self, text: str, source: str) -> str:
        """Put a translation's unnumbered placeholders back into the order of its source.

        If the two do not have the same ones, the translation stays as it is.

        >>> Format().in_order("%s a %d", "%d in %s")
        '%d a %s'
        """
        unplaced = self._unnumbered(source)
        if sorted(unplaced) != sorted(self._unnumbered(text)):
            return text

        def next_of_source(match: regex.Match[str]) -> str:
            if is_unnumbered(match[0]):
                return unplaced.pop(0)
            return match[0]

        return self.pattern.sub(next_of_source, text)

    def _unnumbered(self, text: str) -> list[str]:
        return [placeholder for placeholder in self.find(text) if is_unnumbered(placeholder)]
