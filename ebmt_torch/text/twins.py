"""Near twins: texts that differ only in case, width, spacing or punctuation."""

import unicodedata
from collections.abc import Iterable

import numpy as np
import xxhash
from numpy.typing import NDArray

Keys = NDArray[np.int64]

_IGNORED = "P", "Z", "Cc", "Cf"  # Unicode's punctuation, spaces and invisible characters
EMPTY = 0  # the key of an empty text, which is nobody's twin


class _Kept(dict[int, int | None]):
    """A table for `str.translate`, which is filled as characters come."""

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
    bare = unicodedata.normalize("NFKC", text).casefold().translate(_KEPT) or text.strip()
    return xxhash.xxh3_64_intdigest(bare.encode(errors="replace")) >> 1 if bare else EMPTY


def twin_keys(texts: Iterable[str]) -> Keys:
    return np.fromiter(map(twin_key, texts), np.int64)


def twin_groups(sources: Keys, targets: Keys) -> Keys:
    """A key for each pair. Pairs share it if a chain of twin sources or targets joins them."""
    groups = np.where(sources == EMPTY, targets, sources)
    sides = [
        (np.unique(keys, return_inverse=True)[1], keys != EMPTY) for keys in (sources, targets)
    ]
    while True:
        before = groups
        for members, has_text in sides:  # each pair takes the least key among its twins
            least = np.full(len(groups), np.iinfo(np.int64).max)
            np.minimum.at(least, members, groups)
            groups = np.where(has_text, least[members], groups)
        if np.array_equal(before, groups):
            return groups
