"""64-bit keys for strings, so that tables of text can be tensors."""

import hashlib
from collections.abc import Sequence

import torch

from ebmt_torch.ops.ragged import Ragged


def text_key(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def feature_keys(rows: Sequence[Sequence[str]], device: torch.device) -> Ragged:
    keys = {name: text_key(name) for name in {name for row in rows for name in row}}
    return Ragged.from_lists([[keys[name] for name in row] for row in rows], device)
