"""Batches of sequences of unequal length, and the small tensor idioms that all other files use.

A batch is kept without padding: the values of all its rows stand end to end in one vector, and
the *offsets* say where each row starts. A value's *owner* is the number of its row, and its *rank*
is its position in that row. A *host read* copies a number from the device to Python. It makes the
program wait for a GPU, so the functions here avoid it where they can.
"""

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
    """The numbers 0 .. count-1, on the device of `like`.

    >>> positions(3, like=torch.zeros(0))
    tensor([0, 1, 2])
    """
    return torch.arange(count, device=like.device)


def where_true(mask: Tensor) -> Tensor:
    """The indices of the true entries of a vector.

    >>> where_true(torch.tensor([True, False, True]))
    tensor([0, 2])
    """
    return mask.nonzero().squeeze(1)


def take(values: Tensor, index: Tensor) -> Tensor:
    """values[index], for a vector of indices >= 0. On a CPU it is several times faster.

    >>> take(torch.tensor([7, 8, 9]), torch.tensor([2, 0, 0]))
    tensor([9, 7, 7])
    """
    return values.index_select(0, index)


def take_columns(values: Tensor, index: Tensor) -> Tensor:
    """A faster values[:, index], for a vector of indices >= 0.

    >>> take_columns(torch.tensor([[1, 2, 3], [4, 5, 6]]), torch.tensor([2, 0])).tolist()
    [[3, 1], [6, 4]]
    """
    return values.gather(1, index.expand(len(values), -1))


def cells(table: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """A faster table[rows, columns], for indices >= 0 of any shapes that broadcast.

    >>> cells(torch.tensor([[1, 2], [3, 4]]), torch.tensor([0, 1]), torch.tensor([1, 0]))
    tensor([2, 3])
    """
    flat_index = columns.add(rows, alpha=table.shape[1])  # columns + rows * the table's width
    values = take(table.reshape(-1), flat_index.reshape(-1))
    return values.view(flat_index.shape)


def length_mask(lengths: Tensor, width: int) -> Tensor:
    """[..., width]: true at the positions before each length.

    >>> length_mask(torch.tensor([2, 1]), width=3).tolist()
    [[True, True, False], [True, False, False]]
    """
    return positions(width, lengths) < lengths[..., None]


def as_booleans(mask: Tensor, name: str = "mask") -> Tensor:
    """Turn a mask of 0 and 1 into booleans. Any other number is refused, as it is not a mask.

    >>> as_booleans(torch.tensor([1, 0])).tolist()
    [True, False]
    """
    if mask.dtype == torch.bool:
        return mask
    is_other = (mask != 0) & (mask != 1)
    if is_other.any():
        raise EbmtError(f"{name} must hold only 0 and 1, but it has {mask[is_other][0].item()}")
    return mask.bool()


def offsets_of(lengths: Tensor) -> Tensor:
    """[N + 1]: where each of N rows starts if they stand end to end, and where the last ends.

    >>> offsets_of(torch.tensor([2, 0, 3]))
    tensor([0, 2, 2, 5])
    """
    return pad(lengths.cumsum(0), (1, 0))


def count_each(values: Tensor, size: int) -> Tensor:
    """[size]: how often each number below `size` is among the values.

    Unlike `bincount`, it needs no host read of the largest value.

    >>> count_each(torch.tensor([2, 0, 2]), size=4)
    tensor([1, 0, 2, 0])
    """
    counts = values.new_zeros(size)
    ones = values.new_ones(1).expand(len(values))
    return counts.index_add_(0, values, ones)


def expand(counts: Tensor) -> tuple[Tensor, Tensor]:
    """The owners and ranks of `for owner, n in enumerate(counts): for rank in range(n)`.

    >>> expand(torch.tensor([2, 0, 3]))
    (tensor([0, 0, 2, 2, 2]), tensor([0, 1, 0, 1, 2]))
    """
    owner = torch.repeat_interleave(counts)
    starts = counts.cumsum(0) - counts
    rank = positions(len(owner), counts) - take(starts, owner)
    return owner, rank


def buckets(sizes: Tensor, budget: int, power: int = 2) -> list[Tensor]:
    """Group the indices of rows by size, so that rows * largest**power stays within the budget.

    A row too large for the budget gets a bucket of its own.

    >>> buckets(torch.tensor([5, 2, 1, 2]), budget=6, power=1)
    [tensor([2, 1, 3]), tensor([0])]
    """
    ordered, order = sizes.sort(stable=True)
    costs = ordered.cpu().clamp(min=1) ** power  # one host read, and not one for each bucket
    groups = []
    start = 0
    while start < len(order):
        next_costs = costs[start : start + budget]
        # A bucket of n rows pads them all to its last, and so costs n times as much as that one.
        bucket_costs = next_costs * (positions(len(next_costs), next_costs) + 1)
        fitting_rows = int((bucket_costs <= budget).sum())
        bucket = order[start : start + max(fitting_rows, 1)]
        groups.append(bucket)
        start += len(bucket)
    return groups


def runs(sizes: Tensor, budget: int) -> list[tuple[int, int]]:
    """The start and end of each run of consecutive rows whose sizes add up to about the budget.

    >>> runs(torch.tensor([3, 2, 4, 1, 2]), budget=5)
    [(0, 2), (2, 4), (4, 5)]
    """
    run_of_row = (sizes.cumsum(0) - sizes) // budget  # how many budgets the earlier rows fill
    _, run_lengths = run_of_row.unique_consecutive(return_counts=True)
    ends = run_lengths.cumsum(0).tolist()
    return list(pairwise([0, *ends]))


def evenly(total: int, count: int, like: Tensor) -> Tensor:
    """Up to `count` of the numbers below `total`, evenly spaced.

    >>> evenly(10, 3, like=torch.zeros(0))
    tensor([0, 3, 6])
    """
    count = min(count, total)
    return positions(count, like) * total // max(count, 1)


@dataclass(frozen=True)
class Ragged:
    """A batch of rows of unequal length, with no padding.

    `values` [total] has all the rows end to end, and row r is values[offsets[r]:offsets[r + 1]].
    For each value, `owner` is its row and `rank` its position there.

    >>> batch = Ragged.from_lists([[7, 8], [9]])
    >>> batch.values, batch.offsets
    (tensor([7, 8, 9]), tensor([0, 2, 3]))
    >>> batch.owner, batch.rank
    (tensor([0, 0, 1]), tensor([0, 1, 0]))
    >>> batch[torch.tensor([1, 0])].tolist()
    [[9], [7, 8]]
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
        """Cut the values into rows of these lengths.

        >>> Ragged.from_lengths(torch.tensor([7, 8, 9]), torch.tensor([1, 2])).tolist()
        [[7], [8, 9]]
        """
        return Ragged(values, offsets_of(lengths))

    @staticmethod
    def from_owners(values: Tensor, owner: Tensor, rows: int) -> Ragged:
        """Put each value into the row that `owner` names. `owner` must be sorted.

        >>> Ragged.from_owners(torch.tensor([7, 8, 9]), torch.tensor([0, 2, 2]), rows=3).tolist()
        [[7], [], [8, 9]]
        """
        return Ragged.from_lengths(values, count_each(owner, rows))

    @staticmethod
    def from_mask(padded: Tensor, mask: Tensor) -> Ragged:
        """The values of `padded` [B, L] where the mask is true, or 1.

        >>> padded = torch.tensor([[7, 8], [9, 0]])
        >>> Ragged.from_mask(padded, padded != 0).tolist()
        [[7, 8], [9]]
        """
        if mask.shape != padded.shape[:2]:
            raise EbmtError(
                f"the mask is {list(mask.shape)}, but the rows are {list(padded.shape)}"
            )
        mask = as_booleans(mask)
        return Ragged.from_lengths(padded[mask], mask.sum(1))

    @staticmethod
    def cat(parts: Sequence[Ragged]) -> Ragged:
        """One batch that has the rows of all the parts, in order."""
        values = torch.cat([part.values for part in parts])
        lengths = torch.cat([part.lengths for part in parts])
        return Ragged.from_lengths(values, lengths)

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
        # A value's old place is its new place, plus how far its row has moved.
        old_places = take(starts - offsets[:-1], owner).add_(positions(len(owner), owner))
        selected = Ragged(take(self.values, old_places), offsets)
        return selected.knowing(lengths=lengths, owner=owner)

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
        # A running count of the rows that have ended is faster than repeat_interleave.
        size = len(self.values)
        rows_ending = count_each(self.offsets[1:], size + 1)  # just before each place
        return rows_ending[:size].cumsum(0)

    @cached_property
    def rank(self) -> Tensor:
        """The position of each value within its row."""
        return positions(len(self.values), self.values) - take(self.offsets, self.owner)

    @cached_property
    def longest(self) -> int:
        """The length of the longest row. It may cost a host read."""
        return int(self.lengths.max()) if len(self) else 0

    @property
    def width(self) -> int:
        """The number of columns that `padded` gives."""
        return max(self.longest, 1)

    def run(self, start: int, end: int) -> Ragged:
        """The rows start:end, as int64 whatever the type that they are stored in."""
        offsets = self.offsets[start : end + 1]
        values = self.values[int(offsets[0]) : int(offsets[-1])]
        return Ragged(values.long(), offsets - offsets[0])

    def chunks(self, values: int = 1 << 19) -> list[Ragged]:
        """Cut the batch into views of consecutive rows, each with about this many values.

        >>> [x.tolist() for x in Ragged.from_lists([[1, 2], [3], [4]]).chunks(values=2)]
        [[[1, 2]], [[3], [4]]]
        """
        chunks = []
        for start, end in runs(self.lengths, values):
            low, high = self.offsets[[start, end]].tolist()
            chunks.append(Ragged(self.values[low:high], self.offsets[start : end + 1] - low))
        return chunks

    def to(self, device: torch.device | str) -> Ragged:
        values = self.values.to(device)
        offsets = self.offsets.to(device)
        return self if values is self.values else Ragged(values, offsets)

    def long(self) -> Ragged:
        return self.with_values(self.values.long())

    def split(self, rows: int) -> list[Ragged]:
        """Cut the batch into parts of this many rows. An empty batch gives one empty part.

        >>> [x.tolist() for x in Ragged.from_lists([[1, 2], [3], [4]]).split(rows=2)]
        [[[1, 2], [3]], [[4]]]
        """
        if len(self) <= rows:
            return [self]
        row_cuts = [*range(0, len(self), rows), len(self)]
        value_cuts = take(self.offsets, self.offsets.new_tensor(row_cuts)).tolist()
        parts = []
        for (start, end), (low, high) in zip(pairwise(row_cuts), pairwise(value_cuts), strict=True):
            parts.append(Ragged(self.values[low:high], self.offsets[start : end + 1] - low))
        return parts

    def with_values(self, values: Tensor) -> Ragged:
        """Rows of the same lengths that hold other values.

        >>> batch = Ragged.from_lists([[7, 8], [9]])
        >>> batch.with_values(10 * batch.values).tolist()
        [[70, 80], [90]]
        """
        result = Ragged(values, self.offsets)
        # The cached properties still hold. They are copied in one go, and not in a loop, as another
        # thread may be adding one.
        vars(result).update(vars(self).copy(), values=values)
        return result

    def filter(self, keep: Tensor) -> Ragged:
        """The same rows, with only the values for which `keep` [total] is true.

        >>> batch = Ragged.from_lists([[7, 8], [9]])
        >>> batch.filter(batch.values % 2 == 0).tolist()
        [[8], []]
        """
        values = take(self.values, where_true(keep))
        kept_before = offsets_of(keep)  # [total + 1]: how many values are kept before each place
        return Ragged(values, take(kept_before, self.offsets))

    def substitute(self, table: Ragged) -> Ragged:
        """Replace each value v by the whole of row v of `table`.

        >>> Ragged.from_lists([[1, 0], [1]]).substitute(Ragged.from_lists([[5], [6, 7]])).tolist()
        [[6, 7, 5], [6, 7]]
        """
        pieces = table[self.values]
        return Ragged(pieces.values, take(pieces.offsets, self.offsets))

    def wrap(self, first: int, last: int) -> Ragged:
        """Put `first` before and `last` after every row.

        >>> Ragged.from_lists([[7, 8], []]).wrap(1, 2).tolist()
        [[1, 7, 8, 2], [1, 2]]
        """
        offsets = self.offsets + 2 * positions(len(self.offsets), self.offsets)
        values = self.values.new_full((len(self.values) + 2 * len(self),), last)
        values.index_fill_(0, offsets[:-1], first)
        # A value moves on by 2 for each earlier row, and by 1 for the `first` of its own.
        places = torch.add(positions(len(self.values), offsets), self.owner, alpha=2)
        values[1:].index_copy_(0, places, self.values)
        return self._pass_on_longest(Ragged(values, offsets), change=2)

    def without_first(self) -> Ragged:
        """Take the first value off every row. No row may be empty.

        >>> Ragged.from_lists([[7, 8], [9]]).without_first().tolist()
        [[8], []]
        """
        offsets = self.offsets - positions(len(self.offsets), self.offsets)
        layout = Ragged(self.values[len(self) :], offsets)  # the right shape, but the wrong values
        old_places = positions(len(layout.values), offsets) + layout.owner + 1
        result = layout.with_values(take(self.values, old_places))
        return self._pass_on_longest(result, change=-1)

    def _pass_on_longest(self, other: Ragged, change: int) -> Ragged:
        """Spare `other` a host read, where each of its rows is longer than ours by `change`."""
        is_cached = "longest" in vars(self)
        if is_cached and len(self) > 0:
            return other.knowing(longest=self.longest + change)
        return other

    def sum(self) -> Tensor:
        """[rows]: the sum of each row.

        >>> Ragged.from_lists([[7, 8], [], [9]]).sum().tolist()
        [15, 0, 9]
        """
        return self.values.new_zeros(len(self)).index_add(0, self.owner, self.values)

    def padded(self, fill: int = 0) -> Tensor:
        """[rows, longest row], and at least one column so that reductions are defined.

        >>> Ragged.from_lists([[7, 8], [9]]).padded(-1).tolist()
        [[7, 8], [9, -1]]
        """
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
    """The numbers of evenly spaced rows that hold about this many values, or of all the rows."""
    count = len(rows) * values // max(len(rows.values), 1) + 1
    return evenly(len(rows), count, rows.offsets)


def count_values(values: Tensor, size: int = 0) -> Tensor:
    """How often each number is among the values. The result has at least `size` entries.

    It counts in parts, as `bincount` would copy the whole of an int32 vector to int64.

    >>> count_values(torch.tensor([2, 0, 2], dtype=torch.int32))
    tensor([1, 0, 2])
    """
    if len(values):
        size = max(size, int(values.max()) + 1)
    counts = values.new_zeros(size, dtype=torch.long)
    for part in values.split(1 << 22):
        counts += torch.bincount(part, minlength=size)
    return counts
