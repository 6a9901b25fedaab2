"""64-bit keys for strings, so that tables of text can be tensors.

A `Ragged` is a flat tensor that is cut into rows of unequal length.
"""

import hashlib
from collections.abc import Sequence
from itertools import chain

import torch

from ebmt_torch.ops.ragged import Ragged


def text_key(text: str) -> int:
    """A hash that fits an int64. Unlike Python's own, it is the same in every run."""
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def feature_keys(rows: Sequence[Sequence[str]], device: torch.device) -> Ragged:
    """Replace each feature's name by its key."""
    distinct_names = set(chain.from_iterable(rows))
    key_of = {name: text_key(name) for name in distinct_names}
    key_rows = []
    for names in rows:
        key_rows.append([key_of[name] for name in names])
    return Ragged.from_lists(key_rows, device)
