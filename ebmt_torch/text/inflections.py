"""The forms of one word, as Snowball's stemmers (Porter, 2001) group them."""

from collections.abc import Sequence
from typing import Any

import babel


def _stemmer(language: str) -> Any:
    """Snowball knows a language by its English name, and "Norwegian Bokmål" as Norwegian."""
    import snowballstemmer  # it loads every language, and only a list of collocations needs it

    name = babel.Locale("en").languages.get(language, "")
    first_word = name.lower().partition(" ")[0]
    is_known = first_word in snowballstemmer.algorithms()
    return snowballstemmer.stemmer(first_word) if is_known else None


def first_forms(words: Sequence[str], language: str) -> list[int]:
    """For each word, the place of the first word with its stem.

    Without a stemmer, each word is its own stem.

    >>> first_forms(["take", "photos", "taking", "photo"], "en")
    [0, 1, 0, 1]
    """
    stemmer = _stemmer(language)
    stems = stemmer.stemWords(words) if stemmer else words
    first_place: dict[str, int] = {}
    return [first_place.setdefault(stem, place) for place, stem in enumerate(stems)]
