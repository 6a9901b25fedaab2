"""What TMX, TBX, XLIFF and PO files share: telling them apart, decoding them, and parsing XML.

Unlike a plain text, such a document names its own encoding. It is read in that encoding, and a
document that we fill in is written back in it.
"""

import codecs
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from lxml import etree

from ebmt_torch.catalogues.messages.entries import Entry, Outcome
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.charsets import MARKS, codec_of
from ebmt_torch.io.files import decode_text
from ebmt_torch.io.names import format_of
from ebmt_torch.text.language_codes import serves

logger = logging.getLogger(__name__)

Translate = Callable[[Sequence[Entry]], list[Outcome]]  # gives one outcome for each entry

XML_LANGUAGE = "{http://www.w3.org/XML/1998/namespace}lang"
NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # what XML cannot hold, such as NUL
# `<?xml version="1.0" encoding="GBK`, or PO's `"Content-Type: text/plain; charset=GBK`.
# Group 1 is the name of the encoding.
DECLARATION = re.compile(
    r"""(?:\A\s*<\?xml[^>]*?encoding\s*=\s*["']|^"Content-Type:[^\n"]*charset=)([\w.-]{1,30})""",
    re.MULTILINE | re.ASCII,
)
# How a file of each kind starts.
_SIGNS = {
    # `<tmx version="1.4">`, perhaps after a declaration and comments
    "tmx": re.compile(r"\A\s*(?:<[?!][^>]*>\s*)*<tmx[\s>]|\A\s*<\?xml(?s:.*?)<tmx[\s>]"),
    # `<xliff version="2.0">` or `<x:xliff>`, likewise
    "xliff": re.compile(
        r"\A\s*(?:<[?!][^>]*>\s*)*<(?:\w+:)?xliff[\s>]|\A\s*<\?xml(?s:.*?)<xliff[\s>]"
    ),
    "tbx": re.compile(r"\A\s*(?:<[?!][^>]*>\s*)*<(?:martif|tbx)[\s>]"),  # `<martif>` or `<tbx>`
    # `msgid "`, after any comments
    "po": re.compile(r'\A(?:[ \t]*(?:#.*)?\r?\n)*msg(?:id|ctxt)[ \t]+"'),
    "parquet": re.compile("PAR1\x15"),  # just these five bytes
    # `{"en": "cat"}` on one line, or the `[{"en":` of an array
    "jsonl": re.compile(r'\A\s*(?:\{\s*"[^\n]*":[^\n]*\}\s*(?:\n|\Z)|\[\s*\{\s*"[^"\n]*"\s*:)'),
}
_HEAD = 1 << 14  # bytes in which a document shows its kind and its encoding
_FED_BYTES = 1 << 18  # that the XML parser gets at once
# Windows writes these larger encodings under the names of the smaller.
_SUPERSETS = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030", "big5": "cp950"}


def kind_of(name: str, data: bytes = b"") -> str | None:
    """Tell a file's kind by its extension, or else by its first bytes.

    The kinds are `tmx`, `tbx`, `xliff`, `po`, `jsonl` and `parquet`. Any other file gives None.

    >>> kind_of("fr.xlf"), kind_of("messages", b'msgid "Open"'), kind_of("pairs.tsv")
    ('xliff', 'po', None)
    """
    named_format = format_of(name)
    if named_format == "json":
        return "jsonl"
    if named_format in _SIGNS:
        return named_format
    byte_order_mark = next((mark for mark in MARKS if data.startswith(mark)), b"")
    codec = MARKS.get(byte_order_mark, "utf-8")
    head = data[len(byte_order_mark) : _HEAD].decode(codec, "replace")
    for kind, sign in _SIGNS.items():
        if sign.match(head):
            return kind
    return None


def _has_byte_order_mark(data: bytes) -> bool:
    return data.startswith(tuple(MARKS))


def _is_plainly_utf8(data: bytes) -> bool:
    """Text in another encoding is valid UTF-8 only by chance, and then for few characters."""
    # Invalid bytes decode as U+FFFD. One at the end is only a character that we cut in two.
    text = data[:_FED_BYTES].decode(errors="replace").removesuffix("\ufffd")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return beyond_ascii > 2 and "\ufffd" not in text and not _has_byte_order_mark(data)


def require_language(name: str, asked: str, written: str) -> None:
    """Refuse to fill a document that asks for another language than the model writes."""
    if not serves(written, asked):
        raise EbmtError(f"{name} asks for {asked}, but this model writes {written}")


def warn_of_problems(outcome: Outcome, name: str, line: int) -> None:
    """Tell the user why an entry stays empty, or why its translation is in doubt."""
    if outcome.fault:
        logger.warning("%s, line %d: left empty, as the translation %s", name, line, outcome.fault)
    for doubt in outcome.doubts:
        logger.warning("%s, line %d: the translation %s", name, line, doubt)


def _declared_encoding(data: bytes, name: str) -> str | None:
    """Give the encoding that a document names, unless its bytes are a better guide."""
    declaration = DECLARATION.search(data[:_HEAD].decode("latin-1"))
    if declaration is None:
        return None
    try:
        encoding = codecs.lookup(declaration[1]).name
    except LookupError:  # a template says CHARSET
        return None
    # A declaration that could be read as Latin-1 is not in UTF-16, whatever it says.
    if encoding.startswith(("utf", "ascii")):
        return None
    if _is_plainly_utf8(data):
        raise EbmtError(
            f"{name} declares {declaration[1]}, but its text is UTF-8; correct its header, or "
            f"give encoding=utf-8 or encoding={encoding}"
        )
    if encoding in _SUPERSETS and "\ufffd" in data.decode(encoding, "replace"):
        return _SUPERSETS[encoding]
    return encoding


def document_codec(data: bytes, name: str, encoding: str | None) -> str:
    """Choose the codec for a document, or for its head. A user's `encoding` overrules its own."""
    if not encoding:
        encoding = _declared_encoding(data, name)
    return codec_of(data, name, encoding)


def declaring_utf8(text: str) -> str:
    """Change the encoding that a document names to UTF-8.

    >>> declaring_utf8('<?xml version="1.0" encoding="GBK"?>')
    '<?xml version="1.0" encoding="UTF-8"?>'
    """
    return DECLARATION.sub(lambda match: match[0].removesuffix(match[1]) + "UTF-8", text, count=1)


@dataclass(frozen=True)
class Document:
    """The text of a TMX, TBX, XLIFF or PO file, with the codec and byte order mark that it had."""

    name: str
    text: str
    codec: str
    mark: str

    @staticmethod
    def of(data: bytes, name: str, encoding: str | None) -> "Document":
        """Decode the bytes of a whole file."""
        codec = document_codec(data, name, encoding)
        mark = "\ufeff" if _has_byte_order_mark(data) else ""
        return Document(name, decode_text(data, name, codec), codec, mark)

    def encode(self, text: str) -> bytes:
        """Encode a new text as the document was or, if that lacks a character, in UTF-8."""
        try:
            return (self.mark + text).encode(self.codec)
        except UnicodeEncodeError:
            return declaring_utf8(text).encode()

    def xml(self, root: str) -> Any:
        """Parse the text and give its root element, whose tag must be `root`."""
        elements = list(xml_elements([self.text], self.name, root))
        return elements[-1]


def _checked(element: Any, name: str, root: str) -> Any:
    """Give the element back, unless it uses an entity or lies in another kind of document."""
    entity = next(element.iter(etree.Entity), None)
    if entity is not None:
        raise EbmtError(f"{name}, line {entity.sourceline}: {entity.text} is never expanded")
    actual_root = tag_of(element.getroottree().getroot())
    if actual_root != root:
        raise EbmtError(f"{name} is not {root.upper()}: its root is <{actual_root}>")
    return element


def xml_elements(texts: Iterable[str], name: str, root: str, *tags: str) -> Iterator[Any]:
    """Parse XML that comes in pieces. Give each element with one of `tags`, and last the root.

    No entity is expanded, and no DTD or other file is fetched. The first piece must hold all that
    comes before the root.
    """
    parser = etree.XMLPullParser(
        tag=["{*}" + tag for tag in tags or [root]],  # `{*}` stands for any namespace
        encoding="utf-8",
        resolve_entities=False,
        no_network=True,
        load_dtd=False,
        strip_cdata=False,
    )
    try:
        for number, text in enumerate(texts):
            if number == 0:
                _refuse_entities(text, name, root)
                data = declaring_utf8(text.lstrip()).encode()
            else:
                data = text.encode()
            for start in range(0, len(data) + 1, _FED_BYTES):
                parser.feed(data[start : start + _FED_BYTES])
                for _, element in parser.read_events():
                    yield _checked(element, name, root)
        yield _checked(parser.close(), name, root)
    except etree.XMLSyntaxError as error:
        cause = " ".join(str(error.msg).split())
        raise EbmtError(f"{name}, line {error.lineno}: not well-formed XML ({cause})") from None


def _refuse_entities(text: str, name: str, root: str) -> None:
    before_root = text.partition(f"<{root}")[0]
    if "<!ENTITY" in before_root:
        raise EbmtError(f"{name} declares XML entities, which are never expanded; remove them")


def tag_of(element: Any) -> str:
    """Give an element's tag without its namespace. That of a comment is empty."""
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""
