"""What TMX, XLIFF and PO share: they name their own encoding, and are written back in it."""

import codecs
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from lxml import etree

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.charsets import MARKS, detect
from ebmt_torch.io.files import decode_text

Translate = Callable[[Sequence[str]], list[str]]

DECLARATION = re.compile(
    r"""(?:\A\s*<\?xml[^>]*?encoding\s*=\s*["']|^"Content-Type:[^\n"]*charset=)([\w.-]{1,30})""",
    re.MULTILINE | re.ASCII,
)
_SIGNS = {
    "tmx": re.compile(r"\A\s*(?:<[?!][^>]*>\s*)*<tmx[\s>]|\A\s*<\?xml(?s:.*?)<tmx[\s>]"),
    "xliff": re.compile(
        r"\A\s*(?:<[?!][^>]*>\s*)*<(?:\w+:)?xliff[\s>]|\A\s*<\?xml(?s:.*?)<xliff[\s>]"
    ),
    "po": re.compile(r'\A(?:[ \t]*(?:#.*)?\r?\n)*msg(?:id|ctxt)[ \t]+"'),
    "jsonl": re.compile(r'\A\s*(?:\{\s*"[^\n]*":[^\n]*\}\s*(?:\n|\Z)|\[\s*\{\s*"[^"\n]*"\s*:)'),
}
_EXTENSIONS = {"tmx": "tmx", "po": "po", "pot": "po"}
_EXTENSIONS |= dict.fromkeys(["jsonl", "ndjson", "json"], "jsonl")
_EXTENSIONS |= dict.fromkeys(["xlf", "xliff", "sdlxliff", "mqxliff"], "xliff")
_HEAD = 1 << 14
# Windows writes these larger encodings under the names of the smaller.
_SUPERSETS = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030", "big5": "cp950"}


def kind_of(name: str, data: bytes = b"") -> str | None:
    """`tmx`, `xliff`, `po` or `jsonl`, by the name's extension or else by how the file starts."""
    if kind := _EXTENSIONS.get(name.lower().removesuffix(".gz").rpartition(".")[2]):
        return kind
    mark = next((mark for mark in MARKS if data.startswith(mark)), b"")
    head = data[len(mark) : _HEAD].decode(MARKS.get(mark, "utf-8"), "replace")
    return next((kind for kind, sign in _SIGNS.items() if sign.match(head)), None)


@dataclass(frozen=True)
class Document:
    name: str
    text: str
    codec: str
    mark: str

    @staticmethod
    def of(data: bytes, name: str, encoding: str | None) -> "Document":
        declared = DECLARATION.search(data[:_HEAD].decode("latin-1"))
        if declared and not encoding:
            try:
                encoding = codecs.lookup(declared[1]).name
            except LookupError:  # a template says CHARSET
                encoding = None
            # Text that could be read as Latin-1 is not UTF-16, whatever it says.
            encoding = None if str(encoding).startswith(("utf", "ascii")) else encoding
            if encoding in _SUPERSETS and "\ufffd" in data.decode(encoding, "replace"):
                encoding = _SUPERSETS[encoding]
        codec = detect(data, name, encoding)
        mark = "\ufeff" * data.startswith(tuple(MARKS))
        return Document(name, decode_text(data, name, codec), codec, mark)

    def encode(self, text: str) -> bytes:
        """In the document's own encoding or, if that lacks a character, in UTF-8."""
        try:
            return (self.mark + text).encode(self.codec)
        except UnicodeEncodeError:
            return self.declaring_utf8(text).encode()

    @staticmethod
    def declaring_utf8(text: str) -> str:
        return DECLARATION.sub(lambda match: match[0].removesuffix(match[1]) + "UTF-8", text, 1)

    def xml(self, root: str) -> Any:
        """No entity is expanded, and no DTD or other file is fetched."""
        parser = etree.XMLParser(
            encoding="utf-8",
            resolve_entities=False,
            no_network=True,
            load_dtd=False,
            strip_cdata=False,
        )
        prolog = self.text.partition(f"<{root}")[0]
        if "<!ENTITY" in prolog:
            raise EbmtError(
                f"{self.name} declares XML entities, which are never expanded; remove them"
            )
        try:
            element = etree.fromstring(self.declaring_utf8(self.text.lstrip()).encode(), parser)
        except etree.XMLSyntaxError as error:
            cause = " ".join(str(error.msg).split())
            raise EbmtError(
                f"{self.name}, line {error.lineno}: not well-formed XML ({cause})"
            ) from None
        for entity in element.iter(etree.Entity):
            raise EbmtError(
                f"{self.name}, line {entity.sourceline}: {entity.text} is never expanded"
            )
        if tag_of(element) != root:
            raise EbmtError(f"{self.name} is not {root.upper()}: its root is <{tag_of(element)}>")
        return element


def tag_of(element: Any) -> str:
    """Without its namespace; empty for a comment."""
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""
