"""Near twins: texts that differ only in case, width, spacing or punctuation."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import xxhash
from numpy.typing import NDArray

Keys = NDArray[np.int64]

_IGNORED = ("P", "Z", "Cc", "Cf")  # Unicode's punctuation, spaces and invisible characters
EMPTY = 0  # the key of an empty text, which is nobody's twin


class _Kept(dict[int, int | None]):
    """A table for `str.translate` that deletes the ignored characters, filled as they come."""

    def __missing__(self, code: int) -> int | None:
        is_ignored = unicodedata.category(chr(code)).startswith(_IGNORED)
        self[code] = None if is_ignored else code
        return self[code]


_KEPT = _Kept()


def twin_key(text: str) -> int:
    """A hash that twins share.

    >>> twin_key("Stop, thief!") == twin_key("stop  thief")
    True
    """
    folded = unicodedata.normalize("NFKC", text).casefold()
    bare = folded.translate(_KEPT)
    if not bare:  # punctuation alone is compared as it is
        bare = text.strip()
    if not bare:
        return EMPTY
    digest = xxhash.xxh3_64_intdigest(bare.encode(errors="replace"))
    return digest >> 1  # so that it fits an int64


def twin_keys(texts: Iterable[str]) -> Keys:
    return np.fromiter(map(twin_key, texts), np.int64)


def _least_among_twins(groups: Keys, twin_sets: NDArray[np.intp]) -> Keys:
    """For each pair, the least of the `groups` in its set of twins. Sets are numbered from 0."""
    least = np.full(len(groups), np.iinfo(np.int64).max)
    np.minimum.at(least, twin_sets, groups)
    return least[twin_sets]


def twin_groups(sources: Keys, targets: Keys) -> Keys:
    """A key for each pair. Pairs share it if a chain of twin sources or targets joins them.

    `sources` and `targets` have the `twin_key` of each pair's two sides. The pairs (A, x), (B, x)
    and (B, y) form one group, as x joins the first two and B the last two.
    """
    groups = np.where(sources == EMPTY, targets, sources)
    source_sets = np.unique(sources, return_inverse=True)[1]
    target_sets = np.unique(targets, return_inverse=True)[1]
    has_source = sources != EMPTY
    has_target = targets != EMPTY
    while True:  # the least key spreads along each chain, until nothing changes
        before = groups
        groups = np.where(has_source, _least_among_twins(groups, source_sets), groups)
        groups = np.where(has_target, _least_among_twins(groups, target_sets), groups)
        if np.array_equal(before, groups):
            return groups
