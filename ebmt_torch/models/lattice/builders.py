"""The arcs of a confusion network, and of an n-best list. Their number follows from the shapes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.models.lattice.arcs import PADDING, Arcs, Finals
from ebmt_torch.ops.compiling import is_traced
from ebmt_torch.ops.padding import checked_mask, describe
from ebmt_torch.ops.ragged import positions


def _flat_arcs(*columns: Tensor) -> Arcs:
    return Arcs(*(column.flatten() for column in torch.broadcast_tensors(*columns)))


def _require_shape(value: Tensor, name: str, shape: list[int]) -> None:
    if not isinstance(value, Tensor) or list(value.shape) != shape:
        raise EbmtError(f"{name} must be a tensor of shape {shape}, not {describe(value)}")


def _booleans(mask: Tensor | None, masked: Tensor) -> Tensor:
    """Compiled code cannot look at a mask's values, to check them."""
    return mask != 0 if is_traced() and mask is not None else checked_mask(mask, masked)


def confusion_network(
    scores: Tensor, labels: Tensor | None, mask: Tensor | None
) -> tuple[Arcs, Finals]:
    """For scores and labels [B, T, N], and a mask [B, T]. State t comes after t real slots."""
    if not isinstance(scores, Tensor) or scores.dim() != 3:
        raise EbmtError(f"scores must be [batch, slots, words], not {describe(scores)}")
    if not scores.is_floating_point():
        raise EbmtError(f"scores must be floats, and come before labels; not {describe(scores)}")
    count, slots, words = scores.shape
    if labels is None:
        labels = positions(words, scores).expand_as(scores)
    _require_shape(labels, "labels", [count, slots, words])
    mask = _booleans(mask, scores)
    is_padding = ~mask[:, :, None]
    # The arcs of the padding join two states that no path reaches.
    source = (mask.cumsum(1) - 1)[:, :, None].masked_fill(is_padding, slots + 1)
    batch = positions(count, scores)
    arcs = _flat_arcs(
        batch[:, None, None],
        source,
        source + 1,
        labels.masked_fill(is_padding, EPSILON),
        scores.masked_fill(is_padding, -torch.inf),
    )
    return arcs, Finals(batch, mask.sum(1), scores.new_zeros(count))


def nbest_list(labels: Tensor, scores: Tensor, mask: Tensor | None) -> tuple[Arcs, Finals]:
    """For labels and a mask [B, N, L], and scores [B, N].

    Each entry is a chain from state 0 to state 1. Its first arc has its score, and no label.
    """
    if not isinstance(labels, Tensor) or labels.dim() != 3:
        raise EbmtError(f"labels must be [batch, entries, length], not {describe(labels)}")
    count, entries, length = labels.shape
    _require_shape(scores, "scores", [count, entries])
    is_word = labels != PADDING
    if mask is not None:
        _require_shape(mask, "mask", [count, entries, length])
        is_word = is_word & _booleans(mask.flatten(1), labels.flatten(1)).view_as(labels)
    inner = 2 + positions(entries * length, labels).view(entries, length)
    batch = positions(count, labels)
    arcs = _flat_arcs(
        batch[:, None, None],
        pad(inner, (1, 0), value=0),
        pad(inner, (0, 1), value=1),
        pad(labels.masked_fill(~is_word, EPSILON), (1, 0), value=EPSILON),
        pad(scores[:, :, None], (0, length)),
    )
    return arcs, Finals(batch, torch.ones_like(batch), scores.new_zeros(count))
