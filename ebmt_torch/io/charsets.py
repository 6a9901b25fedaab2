"""Decoding a file's bytes as text.

The codec comes from the first of these that applies: a byte order mark at the start of the file;
the user's `encoding=`; UTF-8, if the bytes are valid in it; and last, a guess by chardet.
"""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator

from ebmt_torch.errors import EbmtError

logger = logging.getLogger(__name__)

# The byte order marks, and the codec that each shows.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ADVICE = "name its encoding, as in encoding=gb18030, big5, shift_jis, cp1252 or utf-16-le"
_ENOUGH_BYTES = 8  # beyond ASCII; with so many, chardet is trusted
_ENOUGH_CONFIDENCE = 0.15  # it is also trusted from this confidence on
# From a NUL or a byte beyond ASCII to the end of its line, as the `é noir` of `café noir`. Only
# such bytes tell one encoding from another.
_TELLING = re.compile(rb"[\0\x80-\xff][^\n]*")


def _is_utf8(data: bytes) -> bool:
    """Judge by the first line that is not ASCII. If only a later one fails, the file is damaged."""
    telling = _TELLING.search(data)
    if telling is None:
        return True
    line = telling[0]
    # Invalid bytes become U+FFFD. Unlike `decode`, this lets the data end within a character.
    text, _ = codecs.utf_8_decode(line, "replace")
    return b"\0" not in line and "\ufffd" not in text


def _named_codec(encoding: str) -> str:
    try:
        b"\0\0\0\0".decode(encoding, "replace")  # `lookup` would also accept codecs such as base64
    except (LookupError, ValueError):
        raise EbmtError(f"encoding={encoding} is not a known text encoding") from None
    codec = codecs.lookup(encoding).name
    return f"{codec}-le" if codec in ("utf-16", "utf-32") else codec


def _is_wild_guess(data: bytes, codec: str, confidence: float) -> bool:
    """Whether a few bytes were read, on little evidence, otherwise than most such files are."""
    is_scant = b"\0" not in data and sum(byte >= 0x80 for byte in data) < _ENOUGH_BYTES
    if not is_scant or confidence >= _ENOUGH_CONFIDENCE:
        return False
    return data.decode(codec, "replace") != data.decode("cp1252", "replace")


def _guessed_codec(data: bytes, name: str) -> str:
    """Ask chardet about the data, from its first line that is not ASCII."""
    import chardet

    first_telling = next(_TELLING.finditer(data)).start()
    line_start = data.rfind(b"\n", 0, first_telling) + 1
    start = line_start // 4 * 4  # not within a code unit of UTF-16 or UTF-32
    sample = data[start:]
    guess = chardet.detect(sample, prefer_superset=True, compat_names=False)
    if not guess["encoding"] and guess["mime_type"] != "application/octet-stream":
        raise EbmtError(f"{name} is {guess['mime_type']}, not text; unpack it, or save it as CSV")
    codec = guess["encoding"] or "utf-8"
    if guess["encoding"] and _is_wild_guess(sample, codec, guess["confidence"]):
        raise EbmtError(f"{name} is not UTF-8, and has too little text to guess from; {_ADVICE}")
    logger.info("Reading %s as %s; encoding= overrules that", name, codec)
    return codec


def codec_of(data: bytes, name: str, encoding: str | None) -> str:
    """Choose the codec of a file that starts with `data`.

    >>> codec_of("café".encode(), "a.txt", encoding=None)
    'utf-8'
    """
    for mark, codec in MARKS.items():
        if data.startswith(mark):
            return codec
    if encoding:
        return _named_codec(encoding)
    if _is_utf8(data):
        return "utf-8"
    return _guessed_codec(data, name)


def decode_blocks(blocks: Iterable[bytes], name: str, encoding: str | None) -> Iterator[str]:
    """Give the text of each block as it arrives. While all is ASCII, the choice of codec waits."""
    decoder = None
    codec = "utf-8"
    line = 1
    for block_number, block in enumerate(blocks):
        if decoder is None and (encoding or _TELLING.search(block)):
            codec = codec_of(block, name, encoding)
            decoder = codecs.getincrementaldecoder(codec)()  # a character may span two blocks
        try:
            text = decoder.decode(block) if decoder else block.decode()
        except UnicodeError as error:
            valid_bytes = block[: getattr(error, "start", 0)]
            line += valid_bytes.decode(codec, "replace").count("\n")
            raise EbmtError(f"{name}, line {line}: not valid {codec}; {_ADVICE}") from None
        line += text.count("\n")
        if block_number == 0:
            text = text.removeprefix("\ufeff")  # the byte order mark
        yield text
    if decoder:
        undecoded, _ = decoder.getstate()
        if undecoded:
            raise EbmtError(f"{name}, line {line}: it ends inside a {codec} character; {_ADVICE}")
