"""The grammars of placeholders, by the names that gettext's format flags give them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import count

import regex

_WIDTH = r"(?:\d+|\*(?:\d+\$)?)"
_SIZE = rf"{_WIDTH}?(?:\.{_WIDTH}?)?(?:hh|ll|[hlLqjzt])?"
_CONVERSION = r"(?:[diouxXeEfFgGaAcCsSpnm@]|<PRI\w+>)"
_C = rf"%%|%(?:\d+\$)?[-+ #0'I]*{_SIZE}{_CONVERSION}"
_PYTHON = rf"%%|%(?:\([^()]*\))?[-+ #0]*{_SIZE}[diouxXeEfFgGcrsa]"
_BRACES = r"\{[\w.\[\]]{0,60}(?:![rsa])?(?::(?:[^{}]|\{[^{}]{0,60}\}){0,60})?\}"
_QT = r"%L?(?:[1-9]\d?|n)"
_SHELL = r"\$[A-Za-z_][A-Za-z0-9_]*|\$\{[^{}]{1,60}\}"
_RUBY = r"%\{\w+\}|%<\w+>[-+#0]*\d*(?:\.\d+)?[A-Za-z]"
_JAVA = (
    r"\{ ?\w+ ?,\s*(?:number|date|time|spellout|ordinal|duration|choice)\b(?:[^{}]|\{[^{}]*\})*\}"
)
_FLUENT = r"\{\s*(?:[$-]?[A-Za-z][\w.-]*(?:\([^{}()]{0,200}\))?|\"[^\"]{0,60}\")\s*\}"
_TEMPLATES = r"\{\{\{[^{}]{0,100}\}\}\}|\{\{[^{}]{0,100}\}\}|\{%[^{}]{0,200}%\}|#\{[^{}]{1,60}\}"

_GRAMMARS = {
    "c objc awk gcc-internal perl tcl lua javascript php go": _C,
    "python": _PYTHON,
    "python-brace csharp c++ rust": rf"\{{\{{|\}}\}}|{_BRACES}|\{{\d+,-?\d+(?::[^{{}}]*)?\}}",
    "perl-brace": r"\{[A-Za-z_]\w*\}",
    "qt qt-plural kde kde-kuit": _QT,
    "sh": _SHELL,
    "ruby": f"{_RUBY}|{_C}",
    "java": rf"{_JAVA}|\{{\d+\}}",
    "java-printf": r"%%|%(?:\d+\$|<)?[-+ #0,(]*\d*(?:\.\d+)?(?:[tT]?[A-Za-z])",
}
FORMATS = {
    f"{name}-format": regex.compile(pattern)
    for names, pattern in _GRAMMARS.items()
    for name in names.split()
}
# With no flag to go by, "50% of", "%50" and "$5" are text. Any letter may be one of strftime's.
ANY_FORMAT = "|".join(
    [
        rf"%%|{_RUBY}|%\([^()\s]{{1,60}}\)[-+ #0]*{_SIZE}[A-Za-z]",
        rf"(?<!\d)%(?:\d+\$)?[-+#0']*{_SIZE}{_CONVERSION}|(?<!\d)%L?[1-9](?!\d)",
        r"(?<!\d)%[-_]?[A-Za-z](?![a-z]{2})",
        rf"{_TEMPLATES}|\$\([A-Za-z_]\w*\)|(?<![A-Za-z0-9])(?:{_SHELL})|\$\{{[^{{}}]{{1,60}}\}}",
        rf"{_BRACES}|{_JAVA}|{_FLUENT}|\{{[\w.:!<>,]{{1,60}}\}}",
    ]
)
_ANY_FORMAT = regex.compile(ANY_FORMAT)
_UNNUMBERED = regex.compile(r"%(?![(<{%]|\d+\$|L?\d+$|L?[mn]$).*|\{(?:[:!].*)?\}")
_POSITION = regex.compile(r"(?<=^%)(\d+)\$")
_FLAGS_AND_WIDTH = regex.compile(r"(?<=^%(?:\([^()]*\))?)[-+ #0'I]*\d*(?:\.\d+)?(?=[A-Za-z<])")
_ESCAPES = ("%%", "{{", "}}")


def is_unnumbered(placeholder: str) -> bool:
    """Whether a program fills it and its like from left to right."""
    return bool(_UNNUMBERED.fullmatch(placeholder))


@dataclass(frozen=True)
class Format:
    """How a program reads a message. With no flag, whatever looks like a placeholder is one."""

    flags: tuple[str, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        return [flag for flag in self.flags if flag in FORMATS]

    @cached_property
    def pattern(self) -> regex.Pattern[str]:
        own = "|".join(FORMATS[name].pattern for name in self.names)
        return regex.compile(own) if own else _ANY_FORMAT

    def find(self, text: str) -> list[str]:
        found = [match[0] for match in self.pattern.finditer(text)]
        denies_printf = not self.names and {"no-c-format", "no-python-format"} & set(self.flags)
        return [x for x in found if x[0] != "%"] if denies_printf else found

    def arguments(self, text: str) -> set[tuple[int, str]]:
        """What a text asks of the program. `%2$s %1$d` asks the same as `%d %5s`."""
        found = set()
        unnumbered = count(1)
        for each in (x for x in self.find(text) if x not in _ESCAPES):
            position = _POSITION.search(each)
            number = int(position[1]) if position else is_unnumbered(each) and next(unnumbered)
            bare = _FLAGS_AND_WIDTH.sub("", _POSITION.sub("", each))
            found.add((int(number), "".join(bare.split())))
        return found

    def strays(self, text: str) -> set[str]:
        """The characters that start a placeholder of this format, but start none in `text`."""
        is_printf = any(FORMATS[name].match("%%") for name in self.names)
        has_braces = any(FORMATS[name].match("{0}") for name in self.names)
        return set(self.pattern.sub("", text)) & set("%" * is_printf + "{}" * has_braces)

    def in_order(self, text: str, source: str) -> str:
        """With its unnumbered placeholders in the source's order, if it has the same ones."""
        wanted = list(filter(is_unnumbered, self.find(source)))
        if sorted(wanted) != sorted(filter(is_unnumbered, self.find(text))):
            return text
        return self.pattern.sub(lambda x: wanted.pop(0) if x[0] in wanted else x[0], text)
