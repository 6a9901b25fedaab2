"""The words that negate, as a regular expression for each language."""

import re

# Most are plain lists of the words for "not", "no", "never", "nothing" and "without". A comment has
# examples where a pattern is more than that.
_PATTERNS = {
    # "lam" (did not), also after "wa" (and) or "fa" (so), which are written as prefixes
    "ar": "[وف]?(?:لا|لم|لن|ليس|ليست|غير|بدون|دون|عدم)",
    "cs": r"ne|není|nelze|nejsou|nikdy|žádn\w+|nic|bez",  # žádný, žádnou
    "de": r"nicht|nichts|kein\w*|nie|niemals|niemand|weder|ohne",  # kein, keinen
    "en": "not|'t|no|never|none|nothing|nobody|neither|nor|cannot|without",
    "es": r"no|nunca|nada|nadie|ningun\w*|ningún|ni|sin|tampoco",  # ninguna
    "fr": "ne|n'|pas|non|jamais|aucune?|rien|ni|nulle?|sans",  # aucun, aucune
    "it": r"non|mai|nessun\w*'?|niente|nulla|né|senza",  # nessuno, nessun'
    "ja": "ない|なかっ|なく|なけれ|無い|ん|ず",
    "ko": ".*(?:않|없|못|아니|아닙).*|안",  # 없습니다 "there is not", 않는 "does not"
    "nl": "niet|geen|nooit|niets|niemand|noch|zonder",
    "pl": r"nie|nigdy|żad\w+|nic|nikt|ani|bez|brak",  # żaden, żadnych
    "pt": r"não|nunca|nada|ninguém|nenhum\w*|nem|sem",  # nenhuma
    "ru": r"не|нет|ни|никогда|нельзя|никак\w+|ничего|без",  # никакой
    "sv": "inte|ingen|inget|inga|aldrig|ej|utan",
    # değildir, yoktur, and verbs with the negating suffix: olmaz, gelmedi, bilmiyorum
    "tr": r"değil\w*|yok\w*|\w+m[ae](?:z|d[ıi]|y[ıi]n|y[ae]c[ae]k|m[ıi]ş)\w*|\w+m[ıiuü]yor\w*",
    "uk": r"не|ні|немає|ніколи|без|жодн\w+",  # жодного
    "zh": ".*[不没沒未勿别別无無].*|非|并非",  # 不 "not", 没有 "have not", 赶不上 "cannot catch"
}
# These negate nothing themselves, but their translations often do.
_IMPLYING = {
    # unknown, invalid, impossible, useless, non-zero, failed
    "en": r"un\w{4,}|in(?:valid|correct|compat|act|suff)\w*|im\w+ble|\w+less"
    r"|non-.*|only|fail\w*|except|prohibited|missing|hardly|until"
}


def negation_pattern(language: str, with_implied: bool = False) -> re.Pattern[str] | None:
    """Give a pattern for `fullmatch` on a word in lower case, or None for an unknown language.

    >>> bool(negation_pattern("en").fullmatch("useless"))
    False
    >>> bool(negation_pattern("en", with_implied=True).fullmatch("useless"))
    True
    """
    if language not in _PATTERNS:
        return None
    pattern = _PATTERNS[language]
    if with_implied and language in _IMPLYING:
        pattern += "|" + _IMPLYING[language]
    return re.compile(pattern)
