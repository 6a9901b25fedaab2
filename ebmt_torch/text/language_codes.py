"""Language codes and names, as files write them."""

import re
from collections.abc import Sequence

_NAMES = {
    "en": "en eng english 英语 英文 英語",
    "zh": "zh zho chi cmn cn chinese mandarin 中文 汉语 漢語 中国語",
    "ja": "ja jpn jp japanese 日语 日文 日本語",
    "de": "de deu german deutsch",
    "fr": "fr fra french français",
    "es": "es spa spanish español",
    "ko": "ko kor korean",
    "ru": "ru rus russian",
    "pt": "pt por portuguese",
    # The codes of these would be taken for words.
    "ar": "arabic",
    "hi": "hindi",
    "it": "italian",
    "nl": "dutch",
    "pl": "polish",
    "th": "thai",
    "tr": "turkish",
    "vi": "vietnamese",
}
LANGUAGES = {name: code for code, names in _NAMES.items() for name in names.split()}
VARIETIES = {name: name for name in ("us", "gb", "jp", "br")}
VARIETIES |= dict.fromkeys(["cn", "prc", "hans", "simplified", "简体"], "hans")
VARIETIES |= dict.fromkeys(["tw", "hk", "taiwan", "hant", "traditional", "繁体", "繁體"], "hant")


def _parts(code: str) -> list[str]:
    return re.split(r"[-_@.()\s]+", code.strip().lower())


def primary(code: str) -> str:
    """`zh` for zh-CN, cmn_Hans and Chinese."""
    first = _parts(code)[0]
    return LANGUAGES.get(first, first)


def variety(code: str) -> str:
    """The script or region that a code names, if it is a known one."""
    return next((VARIETIES[part] for part in _parts(code)[1:] if part in VARIETIES), "")


def agree(declared: str | None, wanted: str | None) -> bool:
    """An unknown language agrees with any."""
    codes = {primary(code or "") for code in (declared, wanted)}
    return len(codes - {"", "und"}) < 2


def pairs_agree(declared: Sequence[str | None], wanted: Sequence[str | None]) -> bool:
    """For a source's and a target's code."""
    return all(map(agree, declared, wanted))
