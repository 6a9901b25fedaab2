"""The forms of one word, as Snowball's stemmers (Porter, 2001) group them."""

from collections.abc import Sequence

import babel
import snowballstemmer


def _stemmer_name(language: str) -> str | None:
    """Snowball knows a language by its English name, and "Norwegian Bokmål" as Norwegian."""
    name = babel.Locale("en").languages.get(language, "")
    first_word = name.lower().partition(" ")[0]
    return first_word if first_word in snowballstemmer.algorithms() else None


def first_forms(words: Sequence[str], language: str) -> list[int]:
    """For each word, the place of the first with its stem. With no stemmer, that is its own.

    >>> first_forms(["take", "photos", "taking", "photo"], "en")
    [0, 1, 0, 1]
    """
    name = _stemmer_name(language)
    stems = snowballstemmer.stemmer(name).stemWords(words) if name else words
    first_place: dict[str, int] = {}
    return [first_place.setdefault(stem, place) for place, stem in enumerate(stems)]
