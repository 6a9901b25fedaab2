"""Spans that are copied and never translated. The models see only their kind."""

from collections.abc import Iterator

import regex

_START, _END = r"(?<![A-Za-z0-9_])", r"(?![A-Za-z0-9_])"
_URL_CHARACTER = r"[!#-;=?-_a-~]"  # printable ASCII without quotes, backticks or angle brackets

_PATTERNS = {
    "role": r"(?::[A-Za-z][\w+-]{0,30}){1,3}:`[^`]{1,500}`",
    "code": r"``.{1,500}?``(?!`)|`[^`\s][^`]{0,500}`_{0,2}",
    "url": rf"{_START}(?:(?:https?|ftp)://|www\.){_URL_CHARACTER}*[A-Za-z0-9/=_#]"
    rf"|{_START}[A-Za-z0-9_.+-]{{1,64}}@[A-Za-z0-9-]+(?:\.[A-Za-z0-9-]+)+",
    "tag": r"</?[A-Za-z][^<>]{0,300}>|&#?[A-Za-z0-9]{2,8};",
    "placeholder": r"(?<!\d)%(?:\d\$|\(\w+\))?[-+#0]?\d*(?:\.\d+)?l{0,2}[sdifrux@]"
    r"|\{\{[^{}]{0,60}\}\}|\$?\{[\w.:!<>,]{0,60}\}",
    "argument": r"\*[A-Za-z_][A-Za-z0-9_.]*\*(?!\*)",
    "identifier": rf"{_START}(?:[A-Za-z_][A-Za-z0-9_]+(?:\.[a-z_][A-Za-z0-9_]+)+"
    r"|[A-Za-z0-9]*_[A-Za-z0-9_]+)(?:\(\))?",
    "number": rf"{_START}(?>[0-9]+(?:[.:][0-9]+|,[0-9]{{3}}(?![0-9]))*){_END}",
}
_LITERAL = regex.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _PATTERNS.items()))
_POSSIBLE = regex.compile(r"[`<&%{*_@0-9]|\.\w")  # spares most sentences the full search

KINDS = tuple(f"<{kind}>" for kind in _PATTERNS)
NUMBER = "<number>"
MARKUP = frozenset(["<role>", "<code>", "<url>", "<tag>", "<placeholder>"])  # may never be lost


def split_literals(text: str) -> Iterator[tuple[str, str | None]]:
    """The pieces of `text` in order: each literal with its kind, the text between with None."""
    done = 0
    for match in _LITERAL.finditer(text) if _POSSIBLE.search(text) else ():
        yield text[done : match.start()], None
        yield match.group(), f"<{match.lastgroup}>"
        done = match.end()
    yield text[done:], None


def literal_kind(token: str) -> str | None:
    match = _LITERAL.fullmatch(token)
    return f"<{match.lastgroup}>" if match else None
