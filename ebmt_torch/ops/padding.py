"""A user's padded ids and mask: checking them, taking the padding off, and putting it back.

Inside, every model works on rows that are padded on the right, or on a `Ragged`, which holds the
real ids of all rows end to end in `values`. A user's padding may stand anywhere. For the ids
[0, 7, 8] with the mask [0, 1, 1], `unpadded` gives the row [7, 8]. If a model's results for that
are [x, y], then `with_padding` gives [0, x, y].
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError, require_count
from ebmt_torch.limits import MAX_VOCABULARY
from ebmt_torch.ops.ragged import Ragged, as_booleans, length_mask

Ids = Tensor | Ragged  # a batch of sentences: [B, L] with padding, or without any


def describe(value: Any) -> str:
    """Name a value for an error message, as `float32 [2, 5]` or `a list`."""
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')} {list(value.shape)}"
    return f"a {type(value).__name__}"


def holds_integers(value: Any) -> bool:
    if not isinstance(value, Tensor):
        return False
    return not (value.is_floating_point() or value.is_complex() or value.dtype == torch.bool)


def checked_mask(mask: Tensor | None, masked: Tensor, name: str = "mask") -> Tensor:
    """[B, L] booleans for `masked` [B, L, ...]. Without a mask, every position is real."""
    shape = list(masked.shape[:2])
    if mask is None:
        return masked.new_ones(shape, dtype=torch.bool)
    if not isinstance(mask, Tensor) or list(mask.shape) != shape:
        raise EbmtError(f"{name} must be a tensor of shape {shape}, not {describe(mask)}")
    return as_booleans(mask, name).to(masked.device)


def mask_of_lengths(lengths: Tensor, count: int, width: int, name: str = "lengths") -> Tensor:
    """[count, width]: the mask of rows that are padded on the right."""
    if not holds_integers(lengths) or list(lengths.shape) != [count]:
        raise EbmtError(f"{name} must be {count} integers, not {describe(lengths)}")
    is_wrong = (lengths < 0) | (lengths > width)
    if is_wrong.any():
        wrong = int(lengths[is_wrong][0])
        raise EbmtError(f"{name} has {wrong}, but that side is {width} positions wide")
    return length_mask(lengths, width)


def require_ids(ids: Tensor, name: str, vocabulary_size: Tensor | int | None = None) -> None:
    """Refuse ids that are negative, or too large for the vocabulary."""
    if not ids.numel():
        return
    extremes = ids.aminmax()
    lowest = int(extremes.min)
    highest = int(extremes.max)
    if lowest < 0:
        raise EbmtError(f"{name} has the negative id {lowest}; give a mask that is 0 at padding")
    if vocabulary_size is not None and highest >= int(vocabulary_size):
        size = int(vocabulary_size)
        raise EbmtError(f"{name} has the id {highest}, but vocabulary_size is {size}")
    if highest >= MAX_VOCABULARY:
        raise EbmtError(f"{name} has the id {highest}, but ids must be below {MAX_VOCABULARY:,}")


def require_padded_ids(ids: Any, name: str) -> None:
    if not holds_integers(ids) or ids.dim() != 2:
        raise EbmtError(f"{name} must be a tensor of integers [batch, length], not {describe(ids)}")


def unpadded(
    ids: Ids,
    mask: Tensor | None,
    device: torch.device,
    name: str = "ids",
    vocabulary_size: Tensor | None = None,
) -> Ragged:
    """The real ids of each row, on the device of the model. What the padding holds is not read."""
    if isinstance(ids, Ragged):
        if mask is not None:
            raise EbmtError(f"{name} is a Ragged, which has no padding and takes no mask")
        rows = ids
    else:
        require_padded_ids(ids, name)
        rows = Ragged.from_mask(ids.long(), checked_mask(mask, ids, f"the mask of {name}"))
    require_ids(rows.values, name, vocabulary_size)
    return rows.to(device)


def require_words(rows: Ragged, name: str = "ids") -> None:
    if not len(rows.values):
        raise EbmtError(f"there is nothing to learn from: {name} is empty, or all masked")


def with_padding(values: Tensor, dim: int, ids: Ids, mask: Tensor | None) -> Tensor:
    """Move results [B, ...] along `dim` from the front of their rows to where the `ids` stood.

    The padding gets zeros. For a `Ragged`, the results stay as they are.
    """
    if isinstance(ids, Ragged):
        return values
    mask = checked_mask(mask, ids).to(values.device)
    # Word n is at index n + 1 once a zero is put in front, and all padding takes that zero.
    index = mask.cumsum(1) * mask  # [B, L]
    values = pad(values.movedim(dim, -1), (1, 0))  # [B, ..., words + 1]
    middle_axes = [1] * (values.dim() - 2)
    index = index.view(len(index), *middle_axes, index.shape[1])
    index = index.expand(*values.shape[:-1], -1)  # [B, ..., L]
    return values.gather(-1, index).movedim(-1, dim)


def padded_shape(ids: Ids) -> tuple[int, int]:
    """The batch size and width that results for these ids have, as the compiler must be told."""
    if isinstance(ids, Ragged):
        raise EbmtError("under torch.compile, give padded ids and a mask, and not a Ragged")
    return ids.shape[0], ids.shape[1]


def settled_vocabulary_size(rows: Ragged, given: int | None) -> int:
    """The size that was given, if the ids fit into it, or else the least that they fit into."""
    if given is None:
        require_words(rows)
        return int(rows.values.max()) + 1
    if isinstance(given, Tensor) and given.dim():
        raise EbmtError("vocabulary_size is a tensor; give a mask by its name, as mask=")
    require_count(vocabulary_size=given)
    if given > MAX_VOCABULARY:
        raise EbmtError(f"vocabulary_size is {given:,}, but the limit is {MAX_VOCABULARY:,}")
    require_ids(rows.values, "ids", given)
    return given
