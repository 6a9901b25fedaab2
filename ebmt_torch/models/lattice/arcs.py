"""What a lattice is made of, and checking it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.formats.openfst import EPSILON
from ebmt_torch.ops.padding import describe, holds_integers

PADDING = -100  # after the labels of a path, as torch's cross_entropy expects
_MOST_STATES = 1 << 31  # a state's number shares an int64 with that of its lattice


class Arcs(NamedTuple):
    """Five vectors over the arcs of a whole batch of lattices."""

    batch: Tensor  # the lattice that the arc is in
    source: Tensor  # the state that it leaves
    target: Tensor  # the state that it enters
    label: Tensor
    scores: Tensor


class Finals(NamedTuple):
    """Three vectors over the states where a path may end."""

    batch: Tensor
    state: Tensor
    scores: Tensor  # added to a path that ends there


def require_vectors(columns: Arcs | Finals, kind: str, size: int | None) -> None:
    """Check that the columns are vectors of one length, with values of the right type and range.

    `kind` says what they are of, for the messages, and `size` how many lattices there are.
    """
    for name, column in columns._asdict().items():
        holds_floats = isinstance(column, Tensor) and column.is_floating_point()
        is_right_type = holds_floats if name == "scores" else holds_integers(column)
        if not is_right_type or column.dim() != 1:
            wanted = "floats" if name == "scores" else "integers"
            raise EbmtError(
                f"the {kind}' {name} must be a vector of {wanted}, not {describe(column)}"
            )
        if len(column) != len(columns.batch):
            raise EbmtError(
                f"the {kind}' batch has {len(columns.batch)} entries, but {name} has {len(column)}"
            )
    if not len(columns.batch):
        return
    require_scores(columns.scores)
    for name, column in columns._asdict().items():
        if name == "scores":
            continue
        extremes = column.aminmax()
        lowest = int(extremes.min)
        highest = int(extremes.max)
        least = EPSILON if name == "label" else 0
        limit = size if name == "batch" and size is not None else _MOST_STATES
        if lowest < least or highest >= limit:
            wrong = lowest if lowest < least else highest
            raise EbmtError(f"the {kind}' {name} has {wrong}, which is not in {least}..{limit - 1}")


def require_scores(scores: Tensor) -> None:
    """Refuse NaN and +inf. The maximum of scores with a NaN is NaN, which is not less than inf."""
    if len(scores) and not scores.detach().max() < torch.inf:
        raise EbmtError("a score is NaN or +inf; only -inf is allowed, to rule an arc out")
