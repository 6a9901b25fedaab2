"""Character-level clean-up, applied alike in training and translation."""

import re
import unicodedata
from functools import cache

import opencc
import regex

SCRIPTS = ("simplified", "traditional", "keep")

FULL_WIDTH_SHIFT = 0xFEE0  # from the code of A to that of the full-width Ａ
# Only letters and digits are narrowed. NFKC would also turn Chinese punctuation into ASCII.
_NARROW = {code: code - FULL_WIDTH_SHIFT for code in range(0xFF10, 0xFF5B) if chr(code).isalnum()}
_FULL_WIDTH = re.compile("[\uff10-\uff5a]")  # Ａ or １
_HALF_WIDTH = re.compile("[\uff61-\uff9f]+")  # ﾋﾞｰﾙ｡
_INVISIBLE = regex.compile(r"[\p{Cc}\p{Cs}\ufeff\u200b]")  # a tab, or a byte order mark
_CURLY_APOSTROPHE = regex.compile(r"(?<=\p{Latin})\u2019(?=\p{Latin})")  # that of don’t
HAN = regex.compile(r"\p{Han}")  # 漢


@cache
def _converter(profile: str) -> opencc.OpenCC:
    return opencc.OpenCC(profile)


def convert_script(text: str, script: str) -> str:
    """Write Chinese in simplified or in traditional characters."""
    if script == "keep":
        return text
    profile = "t2s" if script == "simplified" else "s2t"
    return str(_converter(profile).convert(text))


def respell_kanji(text: str, script: str) -> str:
    """Give Japanese characters (kanji) their Chinese forms.

    Most words in kanji are written alike in Chinese, so an unknown one can then be copied.
    """
    if script == "keep":
        return text
    traditional = _converter("jp2t").convert(text)
    return convert_script(traditional, script)


def without_breaking_hints(text: str) -> str:
    """Drop soft hyphens and word joiners, which say only where a line may break."""
    return text.replace("\u00ad", "").replace("\u2060", "")


def with_wide_kana(text: str) -> str:
    """Give half-width katakana, and the marks that come with it, their usual forms."""
    if text.isascii():
        return text
    return _HALF_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text)


def with_single_spaces(text: str) -> str:
    """Drop plain spaces that are doubled or at an end. Others, such as no-break ones, stay."""
    runs = [run for run in text.split(" ") if run]
    return " ".join(runs)


def normalize(text: str) -> str:
    """Compose accents, narrow full-width letters and digits, and leave single plain spaces.

    >>> normalize(" Ｎｏ  １, don’t ")
    "No 1, don't"
    """
    # Each test is much faster than the change that it guards.
    if not text.isprintable():
        text = _INVISIBLE.sub(" ", text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        if _FULL_WIDTH.search(text):
            text = text.translate(_NARROW)
        if "\u2019" in text:
            text = _CURLY_APOSTROPHE.sub("'", text)
    return " ".join(text.split())
