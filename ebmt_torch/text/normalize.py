"""Character-level clean-up, applied alike in training and translation."""

import re
import unicodedata
from functools import cache

import opencc
import regex

SCRIPTS = ("simplified", "traditional", "keep")

# Full-width letters and digits only: NFKC would also turn Chinese punctuation into ASCII.
FULL_WIDTH_SHIFT = 0xFEE0
_NARROW = {code: code - FULL_WIDTH_SHIFT for code in range(0xFF10, 0xFF5B) if chr(code).isalnum()}
_FULL_WIDTH = re.compile("[\uff10-\uff5a]")
_HALF_WIDTH = re.compile("[\uff61-\uff9f]+")  # as in ﾋﾞｰﾙ｡
_INVISIBLE = regex.compile(r"[\p{Cc}\p{Cs}\ufeff\u200b]")
_APOSTROPHE = regex.compile(r"(?<=\p{Latin})\u2019(?=\p{Latin})")
HAN = regex.compile(r"\p{Han}")


@cache
def _converter(profile: str) -> opencc.OpenCC:
    return opencc.OpenCC(profile)


def convert_script(text: str, script: str) -> str:
    if script == "keep":
        return text
    return str(_converter("t2s" if script == "simplified" else "s2t").convert(text))


def respell_kanji(text: str, script: str) -> str:
    """Japanese character forms as Chinese ones: most words written in kanji are cognates."""
    return text if script == "keep" else convert_script(_converter("jp2t").convert(text), script)


def without_breaking_hints(text: str) -> str:
    """Soft hyphens and word joiners say only where a line may break."""
    return text.replace("\u00ad", "").replace("\u2060", "")


def with_wide_kana(text: str) -> str:
    """Half-width katakana, and the marks that come with it, in their usual forms."""
    if text.isascii():
        return text
    return _HALF_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text)


def normalize(text: str) -> str:
    """Compose accents, narrow full-width letters and digits, and leave single plain spaces."""
    if not text.isprintable():
        text = _INVISIBLE.sub(" ", text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        text = text.translate(_NARROW) if _FULL_WIDTH.search(text) else text
        text = _APOSTROPHE.sub("'", text) if "\u2019" in text else text
    return " ".join(text.split())
