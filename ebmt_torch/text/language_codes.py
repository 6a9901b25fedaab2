"""Language codes and names, as files write them."""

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


_SCRIPTS = {"latin": "Latn", "cyrillic": "Cyrl", "hans": "Hans", "hant": "Hant"}
_UNSPACED_SCRIPTS = ("Hans", "Hant", "Jpan", "Thai", "Laoo", "Khmr", "Mymr", "Tibt")


def _parts(code: str) -> list[str]:
    return re.split(r"[-_@.()\s]+", re.sub(r"(?i)\.utf-?8", "", code).strip().lower())


@cache
def language_names() -> dict[str, str]:
    """The codes of languages, by their names in English and in a few other languages."""
    names = (Locale.parse(each).languages for each in ("fr", "de", "es", "ru", "en"))
    found = {x.lower(): code for each in names for code, x in each.items() if len(code) == 2}
    return found | LANGUAGES


def primary(code: str) -> str:
    """`zh` for zh-CN, cmn_Hans and Chinese."""
    first = _parts(code)[0]
    if first in LANGUAGES or len(first) < 3:
        return LANGUAGES.get(first, first)
    alias = str(get_global("language_aliases").get(first, ""))
    return alias if len(alias) == 2 else language_names().get(first, first)


def variety(code: str) -> str:
    """The script or region that a code names, if it is a known one."""
    return next((VARIETIES[part] for part in _parts(code)[1:] if part in VARIETIES), "")


def subtags(code: str) -> str:
    """The script and region of a code, as in `Latn` for sr@latin, or `TW` for zh_tw."""
    script = region = ""
    for part in _parts(code)[1:]:
        if re.fullmatch("[a-z]{2}|[0-9]{3}", part):
            region = region or part.upper()
        elif VARIETIES.get(part, part) in _SCRIPTS or re.fullmatch("[a-z]{4}", part):
            script = script or _SCRIPTS.get(VARIETIES.get(part, part), part.title())
    return "-".join(filter(None, (script, region)))


def standard(code: str) -> str:
    return "-".join(filter(None, (primary(code), subtags(code))))


@lru_cache(maxsize=1024)
def script_of(code: str) -> str:
    """The one that a code names, or else the usual one of its language and region."""
    language, *rest = standard(code).split("-")
    if rest and len(rest[0]) == 4:
        return rest[0]
    usual = get_global("likely_subtags")
    found = usual.get("_".join([language, *rest])) or usual.get(language, "und_Latn")
    return str(found.split("_")[1])


def is_unspaced(code: str) -> bool:
    return script_of(code) in _UNSPACED_SCRIPTS


def is_chinese(code: str) -> bool:
    """Cantonese and the like too."""
    return script_of(code) in ("Hans", "Hant")


@lru_cache(maxsize=1024)
def locale_of(code: str) -> Locale | None:
    """CLDR's data about a language, if it has any."""
    for name in (standard(code), primary(code)) if primary(code) not in ("", "und") else ():
        with suppress(ValueError, UnknownLocaleError):
            return Locale.parse(name, sep="-")
    return None


def agree(declared: str | None, wanted: str | None) -> bool:
    """An unknown language agrees with any."""
    codes = {primary(code or "") for code in (declared, wanted)}
    return len(codes - {"", "und"}) < 2


def serves(written: str, wanted: str) -> bool:
    """fr may stand for fr-CA, but not zh for zh-TW, or pt-PT for pt-BR."""
    if not agree(written, wanted) or primary(written) != primary(wanted):
        return agree(written, wanted)
    if primary(written) == "pt" and subtags(written) and subtags(wanted):
        return subtags(written).endswith("BR") == subtags(wanted).endswith("BR")
    return script_of(written) == script_of(wanted)


def pairs_agree(declared: Sequence[str | None], wanted: Sequence[str | None]) -> bool:
    """For a source's and a target's code."""
    return all(map(agree, declared, wanted))
