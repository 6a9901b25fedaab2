"""The shapes that a word's letters can have."""

from functools import lru_cache

LOWER, TITLE, UPPER, MIXED = SHAPES = range(4)
_DOTTED = ("tr", "az")  # i goes with İ, and ı with I
_TO_UPPER = str.maketrans("i", "İ")
_TO_LOWER = str.maketrans("İI", "iı")
_WITHOUT_TONOS = str.maketrans("άέήίόύώΐΰΆΈΉΊΌΎΏ", "αεηιουωϊϋΑΕΗΙΟΥΩ")


@lru_cache(maxsize=1 << 17)
def case_of(surface: str) -> int:
    """A word of a script with no case is LOWER."""
    if surface == surface.lower():
        return LOWER
    if surface[1:] == surface[1:].lower():
        return TITLE
    return UPPER if surface.isupper() else MIXED


def lower(text: str, language: str) -> str:
    return (text.translate(_TO_LOWER) if language in _DOTTED else text).lower()


def _capitals(text: str, language: str) -> str:
    return (text.translate(_TO_UPPER) if language in _DOTTED else text).upper()


def upper(text: str, language: str) -> str:
    """Greek drops its accents in a word that is all capitals, though not from an initial."""
    return _capitals(text.translate(_WITHOUT_TONOS), language)


def capitalised(text: str, language: str) -> str:
    return _capitals(text[:1], language) + text[1:]


def in_case(word: str, usual: str, shape: int, language: str) -> str:
    """`usual` is the word's commonest spelling."""
    if shape in (MIXED, case_of(usual)):
        return usual
    return word if shape == LOWER else (upper if shape == UPPER else capitalised)(word, language)
