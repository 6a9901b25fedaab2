"""From bytes to text. It is UTF-8 unless a mark or `encoding=` says otherwise, or it cannot be."""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator

from ebmt_torch.errors import EbmtError

logger = logging.getLogger(__name__)

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ADVICE = "name its encoding, as in encoding=gb18030, big5, shift_jis, cp1252 or utf-16-le"
_TELLING = re.compile(rb"[\0\x80-\xff][^\n]*")  # ASCII says nothing of the encoding


def is_utf8(data: bytes) -> bool:
    """By its first line that is not ASCII. If only a later one fails, the file is damaged."""
    line = found[0] if (found := _TELLING.search(data)) else b""
    return b"\0" not in line and "\ufffd" not in codecs.utf_8_decode(line, "replace")[0]


def codec_of(data: bytes, name: str, encoding: str | None) -> str:
    """The codec of a file that starts with `data`."""
    if marked := next((codec for mark, codec in MARKS.items() if data.startswith(mark)), None):
        return marked
    if encoding:
        try:
            b"\0\0\0\0".decode(encoding, "replace")
        except (LookupError, ValueError):
            raise EbmtError(f"encoding={encoding} is not a known text encoding") from None
        codec = codecs.lookup(encoding).name
        return f"{codec}-le" if codec in ("utf-16", "utf-32") else codec
    if is_utf8(data):
        return "utf-8"
    import chardet

    start = data.rfind(b"\n", 0, next(_TELLING.finditer(data)).start()) + 1
    found = chardet.detect(data[start // 4 * 4 :], prefer_superset=True, compat_names=False)
    if not found["encoding"] and found["mime_type"] != "application/octet-stream":
        raise EbmtError(f"{name} is {found['mime_type']}, not text; unpack it, or save it as CSV")
    logger.info("Reading %s as %s; encoding= overrules that", name, found["encoding"] or "utf-8")
    return found["encoding"] or "utf-8"


def decode_blocks(blocks: Iterable[bytes], name: str, encoding: str | None) -> Iterator[str]:
    """The text of each block, at once. While all is ASCII, the choice of codec waits."""
    decoder = None
    codec = "utf-8"
    line = 1
    opening = True
    for block in blocks:
        if decoder is None and (encoding or _TELLING.search(block)):
            codec = codec_of(block, name, encoding)
            decoder = codecs.getincrementaldecoder(codec)()
        try:
            text = decoder.decode(block) if decoder else block.decode()
        except UnicodeError as error:
            line += block[: getattr(error, "start", 0)].decode(codec, "replace").count("\n")
            raise EbmtError(f"{name}, line {line}: not valid {codec}; {_ADVICE}") from None
        line += text.count("\n")
        yield text.removeprefix("\ufeff") if opening else text
        opening = False
    if decoder and decoder.getstate()[0]:
        raise EbmtError(f"{name}, line {line}: it ends inside a {codec} character; {_ADVICE}")
