"""From bytes to text: by a byte order mark, a named encoding, or clear evidence, in that order."""

import codecs
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache

from ebmt_torch.errors import EbmtError

logger = logging.getLogger(__name__)

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\3\4": "a zip file or a workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Office file; save it as CSV",
    b"\xfd7zXZ": "an xz archive; unpack it",
    b"BZh91AY": "a bzip2 archive; unpack it",
    b"\xde\x12\x04\x95": "a compiled catalogue; give its PO file",
}
_ADVICE = "name its encoding, as in encoding=gb18030, big5, shift_jis, cp1252 or utf-16-le"
# Each encoding that is recognised, with the two-byte codes of its commonest characters.
_COMMON = {
    "gb18030": [(0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9)],
    "cp950": [(0xA140, 0xA2FE), (0xA440, 0xC67E)],
    "cp932": [(0x8140, 0x8396), (0x889F, 0x9872)],
}
_RIVALS = ["cp949", "euc_jp", "cp1250", "cp1251", "cp1252", "cp874"]
_SAMPLE, _LEAST_EVIDENCE, _LEAST_SHARE = 1 << 17, 12, 0.8


def _attempt(data: bytes, codec: str) -> str | None:
    """A character that the end of `data` cuts in two is no fault."""
    try:
        return codecs.getincrementaldecoder(codec)().decode(data)
    except UnicodeDecodeError:
        return None


@cache
def _common_characters(codec: str) -> frozenset[str]:
    codes = (code.to_bytes(2) for low, high in _COMMON[codec] for code in range(low, high + 1))
    found = (code.decode(codec, "replace") for code in codes if code[1] >= 0x40)
    return frozenset(x for x in found if len(x) == 1 and x != "\ufffd" and x.isprintable())


def _legacy(sample: bytes) -> str | None:
    """The one encoding that gives mostly common characters, if charset-normalizer agrees."""
    from charset_normalizer import from_bytes

    plausible = []
    for codec in _COMMON:
        wide = Counter(x for x in _attempt(sample, codec) or "" if not x.isascii())
        # GB18030 holds traditional Chinese too, but only among its rare characters.
        own = _common_characters(codec)
        common = own | _common_characters("cp950") if codec == "gb18030" else own
        shares = [sum(n for x, n in wide.items() if x in group) for group in (common, own)]
        enough = wide.total() >= _LEAST_EVIDENCE and shares[0] >= _LEAST_SHARE * wide.total()
        plausible += [codec] * (enough and 2 * shares[1] > wide.total())
    if len(plausible) != 1:
        return None
    whole = str(_attempt(sample, plausible[0])).encode(plausible[0])
    best = from_bytes(whole, cp_isolation=plausible + _RIVALS, threshold=0.5).best()
    return plausible[0] if best and best.encoding == plausible[0] else None


def _unmarked_utf16(sample: bytes) -> str | None:
    for codec in ("utf-16-le", "utf-16-be"):
        text = _attempt(sample, codec) or ""
        narrow = sum(x.isascii() and (x.isprintable() or x.isspace()) for x in text)
        is_text = "\0" not in text and ("\n" in text or 2 * narrow > len(text))
        if is_text and narrow >= max(2, 0.6 * sample.count(0)):
            return codec
    return None


def detect(data: bytes, name: str, encoding: str | None) -> str:
    """The codec of a file that starts with `data`."""
    if marked := next((codec for mark, codec in MARKS.items() if data.startswith(mark)), None):
        return marked
    for magic, description in _NOT_TEXT.items():
        if data.startswith(magic):
            raise EbmtError(f"{name} is {description}")
    if encoding:
        try:
            b"\0\0\0\0".decode(encoding, "replace")
        except (LookupError, ValueError):
            raise EbmtError(f"encoding={encoding} is not a known text encoding") from None
        codec = codecs.lookup(encoding).name
        return f"{codec}-le" if codec in ("utf-16", "utf-32") else codec
    if b"\0" in (head := data[:4096]):
        if wide := _unmarked_utf16(head):
            return wide
        if head.count(0) > 8 + len(head) // 10:
            raise EbmtError(f"{name} is full of NUL bytes, so it is not UTF-8 text; {_ADVICE}")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError as error:
        start = data.rfind(b"\n", 0, error.start) + 1
        # Good UTF-8 on earlier lines means a damaged file, and not another encoding.
        if data[:start].isascii() and (legacy := _legacy(data[start : start + _SAMPLE])):
            logger.info("Reading %s as %s", name, legacy)
            return legacy
    return "utf-8"


def decode_blocks(blocks: Iterable[bytes], name: str, encoding: str | None) -> Iterator[str]:
    """The text of each block, at once. While all is ASCII, the choice of codec waits."""
    decoder, codec, line, opening = None, "utf-8", 1, True
    for block in blocks:
        if decoder is None and (encoding or b"\0" in block or not block.isascii() or opening):
            codec = detect(block, name, encoding)
            if encoding or codec != "utf-8" or not block.isascii():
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
