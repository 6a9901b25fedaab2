"""Literals: spans such as numbers, URLs and code, which are copied and never translated.

Each kind of literal has a regular expression. The tokeniser replaces a literal with its kind, such
as `<number>`, so the models see only that. These are today's patterns; `editions.py` has those
that older checkpoints were trained with.
"""

from collections.abc import Iterator, Mapping

import regex

from ebmt_torch.catalogues.messages.placeholders import ANY_FORMAT

# The two edges of an ASCII word. They let 12 match in "12 m", but not in "a12b".
_START = r"(?<![A-Za-z0-9_])"
_END = r"(?![A-Za-z0-9_])"

# A role of reStructuredText: :func:`len`
_ROLE = r"(?::[A-Za-z][\w+-]{0,30}){1,3}:`[^`]{1,500}`"

# ``x = 1`` or `x`
BACKTICKS = r"``.{1,500}?``(?!`)|`[^`\s][^`]{0,500}`_{0,2}"
# <kbd>Ctrl</kbd>
_VERBATIM = r"<(?P<verbatim>code|kbd|samp|tt|var|pre)\b[^<>]{0,300}>.{0,500}?</(?P=verbatim)>"
# What an option or a path may come after: the start of the text, a space, or a mark such as (
_OPENING = r"(?<![^\s(\[\"'“‘«=|,])"
_OPTION = (
    r"--[A-Za-z][A-Za-z0-9_-]*(?:=[A-Za-z0-9_.@+*/-]*[A-Za-z0-9_*/])?"  # --color=auto
    r"|-(?:[A-Za-z]|[b-df-hj-np-tv-z]{2,5})(?![\w'-])"  # -v or -rf, but not -ing
)
_FILE_NAME = r"[A-Za-z0-9_.@+*-]*[A-Za-z0-9_*]"  # notes.txt
_PATH = (
    rf"(?:~|\.{{1,2}})?(?:/{_FILE_NAME})+/?"  # ~/notes.txt
    rf"|[A-Z]:(?:\\{_FILE_NAME})+"  # C:\Windows
    rf"|\*\.[a-z0-9]{{1,8}}{_END}"  # *.txt
    r"|(?:[A-Za-z0-9_.-]{1,60}/){1,20}[A-Za-z0-9_-]{1,60}\.[a-z][a-z0-9]{0,4}\b"  # docs/index.md
)
# A substitution of reStructuredText: |version|
_SUBSTITUTION = r"(?<![\w|])\|[A-Za-z][A-Za-z0-9_-]{0,60}\|_{0,2}(?![\w|])"
_CODE = rf"{BACKTICKS}|{_VERBATIM}|{_OPENING}(?:{_OPTION}|{_PATH})|{_SUBSTITUTION}"

_URL_CHARACTER = r"[!#-;=?-_a-~]"  # printable ASCII without quotes, backticks or angle brackets
_URL = (
    rf"{_START}(?:(?:https?|ftp)://|www\.){_URL_CHARACTER}*[A-Za-z0-9/=_#]"  # www.example.org/a
    rf"|{_START}[A-Za-z0-9_.+-]{{1,64}}@[A-Za-z0-9-]+(?:\.[A-Za-z0-9-]+)+"  # ann@example.org
)

PLAIN_TAG = r"</?[A-Za-z][^<>]{0,300}>|&#?[A-Za-z0-9]{2,8};"  # <b> or &nbsp;
_TAG = r"&lt;/?[A-Za-z][^&<>]{0,100}&gt;|</?[0-9]{1,3}/?>|" + PLAIN_TAG  # also &lt;b&gt; or <1>

_ARGUMENT = r"(?<!\*)\*[A-Za-z_][A-Za-z0-9_.]*(?:\(\))?\*(?!\*)"  # *path*, but not **bold**

PLAIN_IDENTIFIER = (
    rf"{_START}(?:[A-Za-z_][A-Za-z0-9_]+(?:\.[a-z_][A-Za-z0-9_]+)+"  # os.path
    r"|[A-Za-z0-9]*_[A-Za-z0-9_]+)(?:\(\))?"  # max_length, or read_text()
)
_IDENTIFIER = (
    rf"{_START}(?:[a-z_][a-z0-9_]+\.(?:[A-Z]+[0-9]+"  # fields.W904
    rf"|(?:[a-z_][a-z0-9_]+\.)+[A-Z][A-Za-z0-9_]*){_END}(?!\.[a-z_])(?:\(\))?"  # torch.nn.Module
    r"|[A-Za-zµ]{1,2}[²³])"  # km²
    rf"|{PLAIN_IDENTIFIER}"
)

# 1,500.25 or 12:30
_NUMBER_WITH_POINT = rf"{_START}(?>[0-9]+(?:[.:][0-9]+|,[0-9]{{3}}(?![0-9]))*){_END}"
# 2,5, or 1er, which is French for 1 in a date
_NUMBER_WITH_COMMA = rf"{_START}(?>1er\b|[0-9]+(?:[.:,][0-9]+)*){_END}"
# 1 500,25
_SPACED_THOUSANDS = rf"{_START}(?>[1-9][0-9]{{0,2}}(?: [0-9]{{3}}(?![0-9]))+(?:[.,][0-9]+)?){_END}"

SIGNS = "-−+±"
# A place where a - can be a sign, and not a hyphen or a dash: in "(-5", but not 3-5 or COVID-19.
_BEFORE_SIGN = r"(?<![^\s(\[=:\"“«\p{Han}\p{Hiragana}\p{Katakana}，（：])"
# The - of -5, the . of .5, or nothing
_SIGN = rf"(?:{_BEFORE_SIGN}(?:[{SIGNS}]\.?|(?<![^\s(\[=])\.))?"

# By kind. Where two match at the same place, the first wins.
PATTERNS = {
    "role": _ROLE,
    "code": _CODE,
    "url": _URL,
    "tag": _TAG,
    "placeholder": ANY_FORMAT,  # %s or {name}
    "argument": _ARGUMENT,
    "identifier": _IDENTIFIER,
    "number": _NUMBER_WITH_POINT,
}
KINDS = tuple(f"<{kind}>" for kind in PATTERNS)
NUMBER = "<number>"
# The kinds that a translation must never lose.
MARKUP = frozenset(["<role>", "<code>", "<url>", "<tag>", "<placeholder>"])

# A sign of a literal, such as a digit, a < or the -v of an option. Most sentences have none, and
# are spared the full search.
_SIGN_OF_LITERAL = regex.compile(r"[`<&%{*_@$|/\\\d²³]|\.\w|(?<!\w)-[-A-Za-z]")


def compile_kinds(patterns: Mapping[str, str]) -> regex.Pattern[str]:
    """Join the patterns into one, in which each kind is a named group."""
    groups = [f"(?P<{kind}>{pattern})" for kind, pattern in patterns.items()]
    return regex.compile("|".join(groups))


LITERAL = compile_kinds(PATTERNS)  # for a text whose language is not known


def unsigned_number(decimal: str, group: str) -> str:
    """The pattern of a number in ASCII digits, for this decimal symbol and grouping symbol."""
    pattern = _NUMBER_WITH_COMMA if decimal == "," else _NUMBER_WITH_POINT
    if group.isspace():
        return f"{_SPACED_THOUSANDS}|{pattern}"
    return pattern


def signed_number(decimal: str, group: str) -> str:
    """Like `unsigned_number`, but it also matches a sign and the digits of any script."""
    pattern = unsigned_number(decimal, group)
    pattern = pattern.replace("[0-9]", r"\d")
    pattern = pattern.replace("[.:", "[.:٫٬")  # Arabic's decimal and grouping symbols
    return f"{_SIGN}(?:{pattern})"


def split_literals(
    text: str, pattern: regex.Pattern[str] = LITERAL
) -> Iterator[tuple[str, str | None]]:
    """The pieces of `text` in order: each literal with its kind, the text between with None.

    >>> list(split_literals("Wait 5 days"))
    [('Wait ', None), ('5', '<number>'), (' days', None)]
    """
    done = 0
    if _SIGN_OF_LITERAL.search(text):
        for match in pattern.finditer(text):
            yield text[done : match.start()], None
            yield match.group(), f"<{match.lastgroup}>"
            done = match.end()
    yield text[done:], None


def literal_kind(token: str, pattern: regex.Pattern[str] = LITERAL) -> str | None:
    """The kind of a token that is one whole literal, or else None."""
    match = pattern.fullmatch(token)
    return f"<{match.lastgroup}>" if match else None


def identity(kind: str, surface: str) -> str:
    """A key that a literal shares with its copies: a number's digits, or else its whole text.

    >>> identity("<number>", "1,500") == identity("<number>", "1 500")
    True
    """
    if kind != NUMBER:
        return surface
    digits = in_digits("".join(filter(str.isdigit, surface)))
    if surface.lstrip(SIGNS).startswith("."):  # .5 is 0.5
        return f"0{digits}"
    return digits


def in_digits(text: str, zero: str = "0") -> str:
    """Write all the digits of a text in the script of this zero. Below, १२ is 12 in Devanagari.

    >>> in_digits("page १२")
    'page 12'
    """
    if text.isascii() and zero == "0":
        return text
    return "".join(chr(ord(zero) + int(x)) if x.isdecimal() else x for x in text)


def offsets_outside_literals(text: str) -> list[int]:
    """List the offsets of the characters that are in no literal.

    >>> offsets_outside_literals("a %s b")
    [0, 1, 4, 5]
    """
    offsets: list[int] = []
    start = 0
    for piece, kind in split_literals(text):
        end = start + len(piece)
        if kind is None:
            offsets += range(start, end)
        start = end
    return offsets
