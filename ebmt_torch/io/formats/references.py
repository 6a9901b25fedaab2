"""Whether a further column of a table holds more translations of each source, or something else.

Such further translations are called references. The column might as well hold notes, or a third
language, and must not then be learned.
"""

from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean, median

from ebmt_torch.text.guessing import guess_language, is_other_language

_LEAST_COMPARED = 3  # fewer rows than this show nothing
_LIKENESS_MARGIN = 0.04  # a small lead will do, as true translations are mostly 0.3 alike
_UNLIKE = 3  # the ratio of two columns' lengths, or of their shares of distinct cells


def _likeness(first: str, second: str) -> float:
    """Give the share of their pairs of letters that two texts have in common."""
    first_bigrams = set(pairwise(first.lower()))
    second_bigrams = set(pairwise(second.lower()))
    return len(first_bigrams & second_bigrams) / max(len(first_bigrams | second_bigrams), 1)


def are_notes(pairs: Sequence[tuple[str, str]]) -> bool:
    """Say whether a column holds notes. Each pair is one of its cells and the target of that row.

    A reference is more like the target of its row than like that of the row above. A note is not.
    """
    # Repeated rows count once, unless the cells are too short to be translations anyway.
    are_short = all(2 * len(cell) < len(target) for cell, target in pairs)
    row_count = len(pairs) if are_short else len(set(pairs))
    if row_count < _LEAST_COMPARED:
        return False
    in_same_row = fmean(_likeness(cell, target) for cell, target in pairs)
    by_chance = fmean(_likeness(cell, above) for (_, above), (cell, _) in pairwise(pairs))
    return in_same_row <= by_chance + _LIKENESS_MARGIN


def _distinct_share(cells: Sequence[str]) -> float:
    return len(set(cells)) / len(cells)


def may_be_references(targets: Sequence[str], others: Sequence[str]) -> bool:
    """Say whether another column is in the targets' language, and about as long and as varied."""
    length_ratio = median(map(len, others)) / median(map(len, targets))
    variety_ratio = _distinct_share(others) / _distinct_share(targets)
    if not all(1 / _UNLIKE < ratio < _UNLIKE for ratio in (length_ratio, variety_ratio)):
        return False
    return not is_other_language(others, guess_language(targets))
