"""The arcs of a confusion network, and of an n-best list, as lattices.

The number of arcs depends only on the shapes of the tensors. Padding gets arcs too, which write
nothing (EPSILON). `Arcs` has a vector for each of their properties, and `Finals` lists the states
where a path may end, with the score of ending there.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.models.lattice.arcs import PADDING, Arcs, Finals
from ebmt_torch.ops.compiling import is_traced
from ebmt_torch.ops.padding import checked_mask, describe
from ebmt_torch.ops.ragged import positions


def _flat_arcs(
    batch: Tensor, source: Tensor, target: Tensor, label: Tensor, scores: Tensor
) -> Arcs:
    """Make an arc of each cell of tensors that broadcast to one shape."""
    columns = torch.broadcast_tensors(batch, source, target, label, scores)
    return Arcs._make(column.flatten() for column in columns)


def _require_shape(value: Tensor, name: str, shape: list[int]) -> None:
    if not isinstance(value, Tensor) or list(value.shape) != shape:
        raise EbmtError(f"{name} must be a tensor of shape {shape}, not {describe(value)}")


def _booleans(mask: Tensor | None, masked: Tensor) -> Tensor:
    """Give the mask of `masked` as booleans; without one, all is true."""
    if is_traced() and mask is not None:
        return mask != 0  # compiled code cannot read a mask's values, to check them
    return checked_mask(mask, masked)


def confusion_network(
    scores: Tensor, labels: Tensor | None, mask: Tensor | None
) -> tuple[Arcs, Finals]:
    """Give the arcs of networks that choose one of N words in each of T slots.

    Scores and labels are [B, T, N], and the mask [B, T]. State t comes after t real slots.
    """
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
    real_slots_before = (mask.cumsum(1) - 1)[:, :, None]
    # The arcs of the padding join two states that no path reaches.
    source = real_slots_before.masked_fill(is_padding, slots + 1)
    batch = positions(count, scores)
    arcs = _flat_arcs(
        batch=batch[:, None, None],
        source=source,
        target=source + 1,
        label=labels.masked_fill(is_padding, EPSILON),
        scores=scores.masked_fill(is_padding, -torch.inf),
    )
    return arcs, Finals(batch, mask.sum(1), scores.new_zeros(count))


def nbest_list(labels: Tensor, scores: Tensor, mask: Tensor | None) -> tuple[Arcs, Finals]:
    """Give the arcs of lists of N entries. Labels and the mask are [B, N, L], and scores [B, N].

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
    inner_states = 2 + positions(entries * length, labels).view(entries, length)
    batch = positions(count, labels)
    arcs = _flat_arcs(
        batch=batch[:, None, None],
        source=pad(inner_states, (1, 0), value=0),
        target=pad(inner_states, (0, 1), value=1),
        label=pad(labels.masked_fill(~is_word, EPSILON), (1, 0), value=EPSILON),
        scores=pad(scores[:, :, None], (0, length)),
    )
    return arcs, Finals(batch, torch.ones_like(batch), scores.new_zeros(count))
