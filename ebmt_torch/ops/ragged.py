"""Batches of sequences of unequal length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError


def positions(count: int, like: Tensor) -> Tensor:
    """0 .. count-1, on the device of `like`."""
    return torch.arange(count, device=like.device)


def where_true(mask: Tensor) -> Tensor:
    """The indices of the true entries of a vector."""
    return mask.nonzero().squeeze(1)


def take(values: Tensor, index: Tensor) -> Tensor:
    """values[index] for a vector of indices >= 0. Several times faster than indexing on a CPU."""
    return values.index_select(0, index)


def take_columns(values: Tensor, index: Tensor) -> Tensor:
    """values[:, index], likewise."""
    return values.gather(1, index.expand(len(values), -1))


def cells(table: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """table[rows, columns], likewise, for indices of any shapes that broadcast."""
    flat = columns.add(rows, alpha=table.shape[1])
    return take(table.reshape(-1), flat.reshape(-1)).view(flat.shape)


def length_mask(lengths: Tensor, width: int) -> Tensor:
    """[..., width]: true at the positions before each length."""
    return positions(width, lengths) < lengths[..., None]


def as_booleans(mask: Tensor, name: str = "mask") -> Tensor:
    """A mask of booleans, or of 0 and 1. Any other number is a sign that it is not a mask."""
    if mask.dtype == torch.bool:
        return mask
    is_other = (mask != 0) & (mask != 1)
    if is_other.any():
        raise EbmtError(f"{name} must hold only 0 and 1, but it has {mask[is_other][0].item()}")
    return mask.bool()


def offsets_of(lengths: Tensor) -> Tensor:
    """[N + 1]: where each of N rows starts if they stand end to end, and where the last ends."""
    return pad(lengths.cumsum(0), (1, 0))


def tally_of(values: Tensor, size: int) -> Tensor:
    """`bincount` for values below `size`, so that a GPU need not be asked for their maximum."""
    return values.new_zeros(size).index_add_(0, values, values.new_ones(1).expand(len(values)))


def expand(counts: Tensor) -> tuple[Tensor, Tensor]:
    """The tensor form of `for owner, n in enumerate(counts): for rank in range(n)`."""
    owner = torch.repeat_interleave(counts)
    return owner, positions(len(owner), counts) - take(counts.cumsum(0) - counts, owner)


def buckets(sizes: Tensor, budget: int, power: int = 2) -> list[Tensor]:
    """Indices grouped by size, so that rows * largest**power stays within the budget.

    A row too large for the budget gets a bucket of its own.
    """
    ordered, order = sizes.sort(stable=True)
    costs = ordered.cpu().clamp(min=1) ** power  # one read, and not one for each bucket
    groups = []
    start = 0
    while start < len(order):
        ahead = costs[start : start + budget]
        fitting = int((ahead * (positions(len(ahead), ahead) + 1) <= budget).sum())
        groups.append(order[start : start + max(fitting, 1)])
        start += len(groups[-1])
    return groups


def runs(sizes: Tensor, budget: int) -> list[tuple[int, int]]:
    """The start and end of consecutive rows whose sizes add up to about the budget."""
    passed = (sizes.cumsum(0) - sizes) // budget
    ends = passed.unique_consecutive(return_counts=True)[1].cumsum(0).tolist()
    return list(pairwise([0, *ends]))


def evenly(total: int, count: int, like: Tensor) -> Tensor:
    """Up to `count` of the numbers below `total`, evenly spaced."""
    count = min(count, total)
    return positions(count, like) * total // max(count, 1)


@dataclass(frozen=True)
class Ragged:
    """A batch of rows of unequal length, with no padding.

    Row r is values[offsets[r]:offsets[r + 1]]. For each value, `owner` is its row and `rank` its
    position there. So [[7, 8], [9]] has the offsets [0, 2, 3], the owners [0, 0, 1] and the ranks
    [0, 1, 0].
    """

    values: Tensor  # [total]
    offsets: Tensor  # [rows + 1]

    @staticmethod
    def from_lists(rows: Sequence[Sequence[int]], device: torch.device | str = "cpu") -> Ragged:
        values = torch.tensor(list(chain.from_iterable(rows)), dtype=torch.long, device=device)
        sizes = [len(row) for row in rows]
        lengths = torch.tensor(sizes, dtype=torch.long, device=device)
        return Ragged.from_lengths(values, lengths).knowing(longest=max(sizes, default=0))

    @staticmethod
    def from_lengths(values: Tensor, lengths: Tensor) -> Ragged:
        return Ragged(values, offsets_of(lengths))

    @staticmethod
    def from_owners(values: Tensor, owner: Tensor, rows: int) -> Ragged:
        """`owner` gives each value's row and must be sorted."""
        return Ragged(values, torch.searchsorted(owner.contiguous(), positions(rows + 1, owner)))

    @staticmethod
    def from_mask(padded: Tensor, mask: Tensor) -> Ragged:
        """The values of `padded` [B, L] where the mask is true, or 1."""
        if mask.shape != padded.shape[:2]:
            raise EbmtError(
                f"the mask is {list(mask.shape)}, but the rows are {list(padded.shape)}"
            )
        mask = as_booleans(mask)
        return Ragged.from_lengths(padded[mask], mask.sum(1))

    @staticmethod
    def cat(parts: Sequence[Ragged]) -> Ragged:
        return Ragged.from_lengths(
            torch.cat([part.values for part in parts]), torch.cat([part.lengths for part in parts])
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: Tensor) -> Ragged:
        return self.select(rows)

    def select(self, rows: Tensor, total: int | None = None) -> Ragged:
        """These rows. Give the `total` of their lengths, if it is known, to spare a host read."""
        starts = take(self.offsets, rows)
        lengths = take(self.offsets, rows + 1) - starts
        offsets = offsets_of(lengths)
        owner = torch.repeat_interleave(lengths, output_size=total)
        at = take(starts - offsets[:-1], owner).add_(positions(len(owner), owner))
        return Ragged(take(self.values, at), offsets).knowing(lengths=lengths, owner=owner)

    def knowing(self, **properties: Tensor | int) -> Ragged:
        """Fill in cached properties that the caller already has."""
        vars(self).update(properties)
        return self

    @cached_property
    def lengths(self) -> Tensor:
        return self.offsets.diff()

    @cached_property
    def owner(self) -> Tensor:
        """The row of each value."""
        size = len(self.values)  # a running count of row starts is faster than repeat_interleave
        return tally_of(self.offsets[1:], size + 1)[:size].cumsum(0)

    @cached_property
    def rank(self) -> Tensor:
        """The position of each value within its row."""
        return positions(len(self.values), self.values) - take(self.offsets, self.owner)

    @cached_property
    def longest(self) -> int:
        return int(self.lengths.max()) if len(self) else 0

    @property
    def width(self) -> int:
        """Of `padded`."""
        return max(self.longest, 1)

    def run(self, start: int, end: int) -> Ragged:
        """Consecutive rows, as int64 whatever the type that they are stored in."""
        offsets = self.offsets[start : end + 1]
        return Ragged(self.values[int(offsets[0]) : int(offsets[-1])].long(), offsets - offsets[0])

    def chunks(self, values: int = 1 << 19) -> list[Ragged]:
        """Views of runs of rows with about this many values."""
        cuts = [(a, b, *self.offsets[[a, b]].tolist()) for a, b in runs(self.lengths, values)]
        return [Ragged(self.values[x:y], self.offsets[a : b + 1] - x) for a, b, x, y in cuts]

    def to(self, device: torch.device | str) -> Ragged:
        values = self.values.to(device)
        offsets = self.offsets.to(device)
        return self if values is self.values else Ragged(values, offsets)

    def long(self) -> Ragged:
        return self.with_values(self.values.long())

    def split(self, rows: int) -> list[Ragged]:
        """Runs of `rows` rows. An empty batch gives one empty run."""
        if len(self) <= rows:
            return [self]
        cuts = [*range(0, len(self), rows), len(self)]
        ends = take(self.offsets, self.offsets.new_tensor(cuts)).tolist()
        return [
            Ragged(self.values[low:high], self.offsets[first : last + 1] - low)
            for (first, last), (low, high) in zip(pairwise(cuts), pairwise(ends), strict=True)
        ]

    def with_values(self, values: Tensor) -> Ragged:
        result = Ragged(values, self.offsets)
        # One copy, not a loop: another thread may be adding a cached property.
        vars(result).update(vars(self).copy(), values=values)
        return result

    def filter(self, keep: Tensor) -> Ragged:
        return Ragged(take(self.values, where_true(keep)), take(offsets_of(keep), self.offsets))

    def substitute(self, table: Ragged) -> Ragged:
        """Replace each value v by the whole of row v of `table`."""
        pieces = table[self.values]
        return Ragged(pieces.values, take(pieces.offsets, self.offsets))

    def wrap(self, first: int, last: int) -> Ragged:
        """Put `first` before and `last` after every row."""
        offsets = self.offsets + 2 * positions(len(self.offsets), self.offsets)
        values = self.values.new_full((len(self.values) + 2 * len(self),), last)
        values.index_fill_(0, offsets[:-1], first)
        places = torch.add(positions(len(self.values), offsets), self.owner, alpha=2)
        values[1:].index_copy_(0, places, self.values)
        return self._longer(Ragged(values, offsets), 2)

    def without_first(self) -> Ragged:
        """Take the first value off every row. No row may be empty."""
        offsets = self.offsets - positions(len(self.offsets), self.offsets)
        rest = Ragged(self.values[len(self) :], offsets)  # as many values as the result has
        places = positions(len(rest.values), offsets) + rest.owner + 1
        return self._longer(rest.with_values(take(self.values, places)), -1)

    def _longer(self, other: Ragged, by: int) -> Ragged:
        is_known = "longest" in vars(self) and len(self) > 0
        return other.knowing(longest=self.longest + by) if is_known else other

    def sum(self) -> Tensor:
        return self.values.new_zeros(len(self)).index_add(0, self.owner, self.values)

    def padded(self, fill: int = 0) -> Tensor:
        """[rows, longest row], and at least one column so that reductions are defined."""
        result = self.values.new_full((len(self), self.width), fill)
        return result.masked_scatter(length_mask(self.lengths, self.width), self.values)

    def padded_vectors(self) -> Tensor:
        """[rows, longest row, H], where the values are [total, H]."""
        table = self.values.new_zeros(len(self), self.width, self.values.shape[1])
        return table.index_put((self.owner, self.rank), self.values)

    def tolist(self) -> list[list[int]]:
        values = self.values.tolist()
        return [values[start:end] for start, end in pairwise(self.offsets.tolist())]


def sample_rows(rows: Ragged, values: int) -> Tensor:
    """Evenly spaced rows that hold about this many values, or all."""
    return evenly(len(rows), len(rows) * values // max(len(rows.values), 1) + 1, rows.offsets)


def count_values(values: Tensor, size: int = 0) -> Tensor:
    """`bincount` in parts, as it would copy a whole narrow vector to int64."""
    size = max(size, int(values.max()) + 1 if len(values) else 0)
    counts = values.new_zeros(size, dtype=torch.long)
    for part in values.split(1 << 22):
        counts += torch.bincount(part, minlength=size)
    return counts
