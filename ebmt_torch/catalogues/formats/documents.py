"""What TMX, XLIFF and PO share: they name their own encoding, and are written back in it."""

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

Translate = Callable[[Sequence[Entry]], list[Outcome]]

XML_LANGUAGE = "{http://www.w3.org/XML/1998/namespace}lang"
NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
DECLARATION = re.compile(
    r"""(?:\A\s*<\?xml[^>]*?encoding\s*=\s*["']|^"Content-Type:[^\n"]*charset=)([\w.-]{1,30})""",
    re.MULTILINE | re.ASCII,
)
_SIGNS = {
    "tmx": re.compile(r"\A\s*(?:<[?!][^>]*>\s*)*<tmx[\s>]|\A\s*<\?xml(?s:.*?)<tmx[\s>]"),
    "xliff": re.compile(
        r"\A\s*(?:<[?!][^>]*>\s*)*<(?:\w+:)?xliff[\s>]|\A\s*<\?xml(?s:.*?)<xliff[\s>]"
    ),
    "tbx": re.compile(r"\A\s*(?:<[?!][^>]*>\s*)*<(?:martif|tbx)[\s>]"),
    "po": re.compile(r'\A(?:[ \t]*(?:#.*)?\r?\n)*msg(?:id|ctxt)[ \t]+"'),
    "parquet": re.compile("PAR1\x15"),
    "jsonl": re.compile(r'\A\s*(?:\{\s*"[^\n]*":[^\n]*\}\s*(?:\n|\Z)|\[\s*\{\s*"[^"\n]*"\s*:)'),
}
_HEAD = 1 << 14  # bytes in which a document shows its kind and its encoding
_FED_BYTES = 1 << 18  # that the XML parser gets at once
# Windows writes these larger encodings under the names of the smaller.
_SUPERSETS = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030", "big5": "cp950"}


def kind_of(name: str, data: bytes = b"") -> str | None:
    """`tmx`, `tbx`, `xliff`, `po`, `jsonl` or `parquet`, by its extension or by how it starts."""
    named = format_of(name)
    if named in (*_SIGNS, "json"):
        return "jsonl" if named == "json" else named
    mark = next((mark for mark in MARKS if data.startswith(mark)), b"")
    head = data[len(mark) : _HEAD].decode(MARKS.get(mark, "utf-8"), "replace")
    return next((kind for kind, sign in _SIGNS.items() if sign.match(head)), None)


def _is_plainly_utf8(data: bytes) -> bool:
    """Text in another encoding is valid UTF-8 only by chance, and then for few characters."""
    text = data[:_FED_BYTES].decode(errors="replace").removesuffix("\ufffd")
    wide = len(text) - len(text.encode("ascii", "ignore"))
    return wide > 2 and "\ufffd" not in text and not data.startswith(tuple(MARKS))


def require_language(name: str, asked: str, written: str) -> None:
    if not serves(written, asked):
        raise EbmtError(f"{name} asks for {asked}, but this model writes {written}")


def is_written(outcome: Outcome, name: str, line: int) -> bool:
    if outcome.fault:
        logger.warning("%s, line %d: left empty, as the translation %s", name, line, outcome.fault)
    for doubt in outcome.doubts:
        logger.warning("%s, line %d: the translation %s", name, line, doubt)
    return not outcome.fault


def document_codec(data: bytes, name: str, encoding: str | None) -> str:
    """`data` is the document, or its head."""
    declared = DECLARATION.search(data[:_HEAD].decode("latin-1"))
    if declared and not encoding:
        try:
            encoding = codecs.lookup(declared[1]).name
        except LookupError:  # a template says CHARSET
            encoding = None
        # Text that could be read as Latin-1 is not UTF-16, whatever it says.
        encoding = None if str(encoding).startswith(("utf", "ascii")) else encoding
        if encoding and _is_plainly_utf8(data):
            raise EbmtError(
                f"{name} declares {declared[1]}, but its text is UTF-8; correct its header, or "
                f"give encoding=utf-8 or encoding={encoding}"
            )
        if encoding in _SUPERSETS and "\ufffd" in data.decode(encoding, "replace"):
            encoding = _SUPERSETS[encoding]
    return codec_of(data, name, encoding)


def declaring_utf8(text: str) -> str:
    return DECLARATION.sub(lambda match: match[0].removesuffix(match[1]) + "UTF-8", text, 1)


@dataclass(frozen=True)
class Document:
    """The text of a TMX, TBX, XLIFF or PO file, with the codec and byte order mark that it had."""

    name: str
    text: str
    codec: str
    mark: str

    @staticmethod
    def of(data: bytes, name: str, encoding: str | None) -> "Document":
        codec = document_codec(data, name, encoding)
        mark = "\ufeff" * data.startswith(tuple(MARKS))
        return Document(name, decode_text(data, name, codec), codec, mark)

    def encode(self, text: str) -> bytes:
        """In the document's own encoding or, if that lacks a character, in UTF-8."""
        try:
            return (self.mark + text).encode(self.codec)
        except UnicodeEncodeError:
            return declaring_utf8(text).encode()

    def xml(self, root: str) -> Any:
        *_, element = xml_elements([self.text], self.name, root)
        return element


def _checked(element: Any, name: str, root: str) -> Any:
    for entity in element.iter(etree.Entity):
        raise EbmtError(f"{name}, line {entity.sourceline}: {entity.text} is never expanded")
    if (top := tag_of(element.getroottree().getroot())) != root:
        raise EbmtError(f"{name} is not {root.upper()}: its root is <{top}>")
    return element


def xml_elements(texts: Iterable[str], name: str, root: str, *tags: str) -> Iterator[Any]:
    """Each element with one of these tags as it ends, and last the root.

    No entity is expanded, and no DTD or other file is fetched. The first text has the prolog.
    """
    parser = etree.XMLPullParser(
        tag=[f"{{*}}{tag}" for tag in tags or [root]],
        encoding="utf-8",
        resolve_entities=False,
        no_network=True,
        load_dtd=False,
        strip_cdata=False,
    )
    try:
        for number, text in enumerate(texts):
            if not number and "<!ENTITY" in text.partition(f"<{root}")[0]:
                raise EbmtError(
                    f"{name} declares XML entities, which are never expanded; remove them"
                )
            data = (text if number else declaring_utf8(text.lstrip())).encode()
            for start in range(0, len(data) + 1, _FED_BYTES):
                parser.feed(data[start : start + _FED_BYTES])
                yield from (_checked(element, name, root) for _, element in parser.read_events())
        yield _checked(parser.close(), name, root)
    except etree.XMLSyntaxError as error:
        cause = " ".join(str(error.msg).split())
        raise EbmtError(f"{name}, line {error.lineno}: not well-formed XML ({cause})") from None


def tag_of(element: Any) -> str:
    """Without its namespace; empty for a comment."""
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""
