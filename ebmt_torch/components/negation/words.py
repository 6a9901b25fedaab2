"""The words that negate, by language."""

import re

_PATTERNS = {
    "ar": "[وف]?(?:لا|لم|لن|ليس|ليست|غير|بدون|دون|عدم)",
    "cs": "ne|není|nelze|nejsou|nikdy|žádn\\w+|nic|bez",
    "de": "nicht|nichts|kein\\w*|nie|niemals|niemand|weder|ohne",
    "en": "not|'t|no|never|none|nothing|nobody|neither|nor|cannot|without",
    "es": "no|nunca|nada|nadie|ningun\\w*|ningún|ni|sin|tampoco",
    "fr": "ne|n'|pas|non|jamais|aucune?|rien|ni|nulle?|sans",
    "it": "non|mai|nessun\\w*'?|niente|nulla|né|senza",
    "ja": "ない|なかっ|なく|なけれ|無い|ん|ず",
    "ko": ".*(?:않|없|못|아니|아닙).*|안",
    "nl": "niet|geen|nooit|niets|niemand|noch|zonder",
    "pl": "nie|nigdy|żad\\w+|nic|nikt|ani|bez|brak",
    "pt": "não|nunca|nada|ninguém|nenhum\\w*|nem|sem",
    "ru": "не|нет|ни|никогда|нельзя|никак\\w+|ничего|без",
    "sv": "inte|ingen|inget|inga|aldrig|ej|utan",
    "tr": "değil\\w*|yok\\w*|\\w+m[ae](?:z|d[ıi]|y[ıi]n|y[ae]c[ae]k|m[ıi]ş)\\w*|\\w+m[ıiuü]yor\\w*",
    "uk": "не|ні|немає|ніколи|без|жодн\\w+",
    "zh": ".*[不没沒未勿别別无無].*|非|并非",
}
# These negate nothing themselves, but their translations often do.
_IMPLYING = {
    "en": "un\\w{4,}|in(?:valid|correct|compat|act|suff)\\w*|im\\w+ble|\\w+less"
    "|non-.*|only|fail\\w*|except|prohibited|missing|hardly|until"
}


def negation_pattern(language: str, with_implied: bool = False) -> re.Pattern[str] | None:
    """For `fullmatch` on a word in lower case. None if the language is not known here."""
    if language not in _PATTERNS:
        return None
    implied = [_IMPLYING[language]] if with_implied and language in _IMPLYING else []
    return re.compile("|".join([_PATTERNS[language], *implied]))
