"""Spans that are copied and never translated. The models see only their kind."""

from collections.abc import Iterator, Mapping
from functools import cache

import regex

from ebmt_torch.catalogues.messages.placeholders import ANY_FORMAT

_START = r"(?<![A-Za-z0-9_])"
_END = r"(?![A-Za-z0-9_])"
_URL_CHARACTER = r"[!#-;=?-_a-~]"  # printable ASCII without quotes, backticks or angle brackets

# Checkpoints of format 1 learned their tokens by these, and so keep them.
_OF_FORMAT_1 = {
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
_OPENING = r"(?<![^\s(\[\"'“‘«=|,])"  # what an option or a path may come after
_NAME = r"[A-Za-z0-9_.@+*-]*[A-Za-z0-9_*]"
_OPTION = r"--[A-Za-z][A-Za-z0-9_-]*(?:=[A-Za-z0-9_.@+*/-]*[A-Za-z0-9_*/])?"
_OPTION += r"|-(?:[A-Za-z]|[b-df-hj-np-tv-z]{2,5})(?![\w'-])"
_PATH = (
    rf"(?:~|\.{{1,2}})?(?:/{_NAME})+/?|[A-Z]:(?:\\{_NAME})+|\*\.[a-z0-9]{{1,8}}{_END}"
    r"|(?:[A-Za-z0-9_.-]{1,60}/){1,20}[A-Za-z0-9_-]{1,60}\.[a-z][a-z0-9]{0,4}\b"
)
_SUBSTITUTION = r"(?<![\w|])\|[A-Za-z][A-Za-z0-9_-]{0,60}\|_{0,2}(?![\w|])"  # reStructuredText's
_OF_EDITION_2 = _OF_FORMAT_1 | {
    "code": _OF_FORMAT_1["code"]
    + r"|<(?P<verbatim>code|kbd|samp|tt|var|pre)\b[^<>]{0,300}>.{0,500}?</(?P=verbatim)>"
    + rf"|{_OPENING}(?:{_OPTION}|{_PATH})|{_SUBSTITUTION}",
    "tag": r"&lt;/?[A-Za-z][^&<>]{0,100}&gt;|</?[0-9]{1,3}/?>|" + _OF_FORMAT_1["tag"],
    "placeholder": ANY_FORMAT,
    "argument": r"(?<!\*)\*[A-Za-z_][A-Za-z0-9_.]*(?:\(\))?\*(?!\*)",
}
_DECIMAL_COMMAS = rf"{_START}(?>1er\b|[0-9]+(?:[.:,][0-9]+)*){_END}"  # 1er is French for 1
_SPACED_THOUSANDS = rf"{_START}(?>[1-9][0-9]{{0,2}}(?: [0-9]{{3}}(?![0-9]))+(?:[.,][0-9]+)?){_END}"
# An identifier may also end in a code or a class, as `fields.W904` does, or be a unit such as m².
_IDENTIFIER = (
    rf"{_START}(?:[a-z_][a-z0-9_]+\.(?:[A-Z]+[0-9]+|(?:[a-z_][a-z0-9_]+\.)+[A-Z][A-Za-z0-9_]*){_END}"
    rf"(?!\.[a-z_])(?:\(\))?|[A-Za-zµ]{{1,2}}[²³])|{_OF_FORMAT_1['identifier']}"
)
_PATTERNS = _OF_EDITION_2 | {"identifier": _IDENTIFIER}
SIGNS = "-−+±"
# A sign or a point belongs to a number, unless it joins that to something, as in 3-5 or COVID-19.
_FREE = r"(?<![^\s(\[=:\"“«\p{Han}\p{Hiragana}\p{Katakana}，（：])"
_SIGN = rf"(?:{_FREE}(?:[{SIGNS}]\.?|(?<![^\s(\[=])\.))?"
# Spares most sentences the full search.
_POSSIBLE = regex.compile(r"[`<&%{*_@$|/\\\d²³]|\.\w|(?<!\w)-[-A-Za-z]")

KINDS = tuple(f"<{kind}>" for kind in _PATTERNS)
NUMBER = "<number>"
MARKUP = frozenset(["<role>", "<code>", "<url>", "<tag>", "<placeholder>"])  # may never be lost


def _compiled(patterns: Mapping[str, str]) -> regex.Pattern[str]:
    return regex.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in patterns.items()))


LITERAL = _compiled(_PATTERNS)


@cache
def literal_pattern(edition: int, decimal: str, group: str) -> regex.Pattern[str]:
    """For a language that writes numbers with these two symbols."""
    if edition == 1:
        return _compiled(_OF_FORMAT_1)
    number = _DECIMAL_COMMAS if decimal == "," else _OF_FORMAT_1["number"]
    number = f"{_SPACED_THOUSANDS}|" * group.isspace() + number
    if edition == 2:
        return _compiled(_OF_EDITION_2 | {"number": number})
    in_any_script = number.replace("[0-9]", r"\d").replace("[.:", "[.:٫٬")
    return _compiled(_PATTERNS | {"number": f"{_SIGN}(?:{in_any_script})"})


def split_literals(
    text: str, pattern: regex.Pattern[str] = LITERAL
) -> Iterator[tuple[str, str | None]]:
    """The pieces of `text` in order: each literal with its kind, the text between with None."""
    done = 0
    for match in pattern.finditer(text) if _POSSIBLE.search(text) else ():
        yield text[done : match.start()], None
        yield match.group(), f"<{match.lastgroup}>"
        done = match.end()
    yield text[done:], None


def literal_kind(token: str, pattern: regex.Pattern[str] = LITERAL) -> str | None:
    match = pattern.fullmatch(token)
    return f"<{match.lastgroup}>" if match else None


def identity(kind: str, surface: str) -> str:
    """What two literals have in common if one is a copy of the other, as 1,500 is of 1 500."""
    if kind != NUMBER:
        return surface
    digits = in_digits("".join(filter(str.isdigit, surface)))
    return f"0{digits}" if surface.lstrip(SIGNS).startswith(".") else digits


def in_digits(text: str, zero: str = "0") -> str:
    """With all its digits in the script of this zero."""
    if text.isascii() and zero == "0":
        return text
    return "".join(chr(ord(zero) + int(x)) if x.isdecimal() else x for x in text)
