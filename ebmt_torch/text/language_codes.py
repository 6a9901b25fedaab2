"""Language codes and names, as files write them.

A code such as `zh-Hant-TW` has a primary language, and then may have *subtags* for its script and
its region. `und` stands for an unknown language. The facts about languages are those of Unicode's
CLDR, as the library Babel has them.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache

from babel import Locale, UnknownLocaleError
from babel.core import get_global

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
    # In the heading of a column, "it" or "hi" is likelier a word, so these have only their names.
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
# The words that may stand beside a language's name, as in "English (US)" or "zh-TW".
VARIETIES = {name: name for name in ("us", "gb", "jp", "br")}
VARIETIES |= dict.fromkeys(["cn", "prc", "hans", "simplified", "简体"], "hans")
VARIETIES |= dict.fromkeys(["tw", "hk", "taiwan", "hant", "traditional", "繁体", "繁體"], "hant")

_SCRIPTS = {"latin": "Latn", "cyrillic": "Cyrl", "hans": "Hans", "hant": "Hant"}
_UNSPACED_SCRIPTS = ("Hans", "Hant", "Jpan", "Thai", "Laoo", "Khmr", "Mymr", "Tibt")
_UNKNOWN = ("", "und")

_ENCODING = re.compile(r"(?i)\.utf-?8")  # the end of de_DE.UTF-8
_BETWEEN_PARTS = re.compile(r"[-_@.()\s]+")  # the _ and the @ of sr_RS@latin
_REGION = re.compile("[a-z]{2}|[0-9]{3}")  # br or 419
_SCRIPT = re.compile("[a-z]{4}")  # latn


def _parts(code: str) -> list[str]:
    """The parts of a code, in lower case."""
    bare = _ENCODING.sub("", code).strip().lower()
    return _BETWEEN_PARTS.split(bare)


def _hyphenated(*parts: str) -> str:
    return "-".join(part for part in parts if part)


@cache
def language_names() -> dict[str, str]:
    """The codes of languages, by their names in English and in a few other languages."""
    codes = {}
    for named_in in ("fr", "de", "es", "ru", "en"):
        for code, name in Locale.parse(named_in).languages.items():
            if len(code) == 2:
                codes[name.lower()] = code
    return codes | LANGUAGES


def primary(code: str) -> str:
    """The language alone, in two letters if it has such a code.

    >>> [primary(code) for code in ("zh-CN", "cmn_Hans", "Chinese")]
    ['zh', 'zh', 'zh']
    """
    first = _parts(code)[0]
    if first in LANGUAGES:
        return LANGUAGES[first]
    if len(first) < 3:
        return first
    alias = str(get_global("language_aliases").get(first, ""))
    if len(alias) == 2:
        return alias
    return language_names().get(first, first)


def variety(code: str) -> str:
    """The script or region that a code names, if it is one of the `VARIETIES`."""
    for part in _parts(code)[1:]:
        if part in VARIETIES:
            return VARIETIES[part]
    return ""


def subtags(code: str) -> str:
    """The script and region of a code. If it names several, the first counts.

    >>> subtags("sr@latin"), subtags("zh_hant_tw")
    ('Latn', 'Hant-TW')
    """
    scripts = []
    regions = []
    for part in _parts(code)[1:]:
        name = VARIETIES.get(part, part)
        if _REGION.fullmatch(part):
            regions.append(part.upper())
        elif name in _SCRIPTS:
            scripts.append(_SCRIPTS[name])
        elif _SCRIPT.fullmatch(part):
            scripts.append(part.title())
    return "-".join(scripts[:1] + regions[:1])


def standard(code: str) -> str:
    """The code as BCP 47 writes it: `pt-BR` for pt_br."""
    return _hyphenated(primary(code), subtags(code))


@lru_cache(maxsize=1024)
def script_of(code: str) -> str:
    """The script that a code names, or else the usual one of its language and region."""
    parts = standard(code).split("-")
    if len(parts) > 1 and len(parts[1]) == 4:
        return parts[1]
    likeliest = get_global("likely_subtags")  # from zh_TW, say, to zh_Hant_TW
    of_language = likeliest.get(parts[0], "und_Latn")
    full_code = likeliest.get("_".join(parts), of_language)
    return str(full_code.split("_")[1])


def is_unspaced(code: str) -> bool:
    """Whether the language is written with no spaces between its words."""
    return script_of(code) in _UNSPACED_SCRIPTS


def is_chinese(code: str) -> bool:
    """Whether it is written in Chinese characters, as Cantonese is too."""
    return script_of(code) in ("Hans", "Hant")


@lru_cache(maxsize=1024)
def locale_of(code: str) -> Locale | None:
    """CLDR's data about a language, if it has any."""
    if primary(code) in _UNKNOWN:
        return None
    for name in (standard(code), primary(code)):
        with suppress(ValueError, UnknownLocaleError):
            return Locale.parse(name, sep="-")
    return None


def agree(declared: str | None, wanted: str | None) -> bool:
    """Whether two codes have the same language. An unknown language agrees with any."""
    first = primary(declared or "")
    second = primary(wanted or "")
    return first == second or first in _UNKNOWN or second in _UNKNOWN


def serves(written: str, wanted: str) -> bool:
    """Whether text in one variety will do for another.

    fr may stand for fr-CA, but not zh for zh-TW, or pt-PT for pt-BR.
    """
    if primary(written) != primary(wanted):
        return agree(written, wanted)
    if primary(written) == "pt" and subtags(written) and subtags(wanted):
        return subtags(written).endswith("BR") == subtags(wanted).endswith("BR")
    return script_of(written) == script_of(wanted)


def pairs_agree(declared: Sequence[str | None], wanted: Sequence[str | None]) -> bool:
    """Whether both the sources' codes and the targets' codes `agree`."""
    return all(agree(first, second) for first, second in zip(declared, wanted, strict=False))
