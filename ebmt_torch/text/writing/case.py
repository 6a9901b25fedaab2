"""The four cases that a word can have, and changing them by a language's own rules."""

from functools import lru_cache

SHAPES = range(4)
LOWER, TITLE, UPPER, MIXED = SHAPES  # as in word, Word, WORD and iPhone

_WITH_DOTTED_I = ("tr", "az")  # in Turkish and Azerbaijani, i goes with İ, and ı with I
_DOTTED_TO_UPPER = str.maketrans("i", "İ")
_DOTTED_TO_LOWER = str.maketrans("İI", "iı")
_WITHOUT_GREEK_ACCENTS = str.maketrans("άέήίόύώΐΰΆΈΉΊΌΎΏ", "αεηιουωϊϋΑΕΗΙΟΥΩ")


@lru_cache(maxsize=1 << 17)
def case_of(surface: str) -> int:
    """LOWER, TITLE, UPPER or MIXED. A word of a script with no case is LOWER."""
    if surface == surface.lower():
        return LOWER
    if surface[1:] == surface[1:].lower():
        return TITLE
    return UPPER if surface.isupper() else MIXED


def lower(text: str, language: str) -> str:
    if language in _WITH_DOTTED_I:
        text = text.translate(_DOTTED_TO_LOWER)
    return text.lower()


def _capitals(text: str, language: str) -> str:
    if language in _WITH_DOTTED_I:
        text = text.translate(_DOTTED_TO_UPPER)
    return text.upper()


def upper(text: str, language: str) -> str:
    """Write all in capitals. Greek then drops its accents, though it keeps that of an initial."""
    return _capitals(text.translate(_WITHOUT_GREEK_ACCENTS), language)


def capitalised(text: str, language: str) -> str:
    return _capitals(text[:1], language) + text[1:]


def in_case(word: str, usual: str, shape: int, language: str) -> str:
    """Write `word`, which comes in lower case, in the case `shape`.

    `usual` is its commonest spelling. That is given if it has this shape, and always for MIXED.

    >>> in_case("izmir", "İzmir", UPPER, "tr")
    'İZMİR'
    """
    if shape in (MIXED, case_of(usual)):
        return usual
    if shape == LOWER:
        return word
    if shape == UPPER:
        return upper(word, language)
    return capitalised(word, language)
