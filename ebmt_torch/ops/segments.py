"""Reductions and rankings within the groups of a flat list."""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import expand, positions, take, where_true


def segment_sum(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """[count, ...]: the sum of the `values` [N, ...] of each `segment` [N]."""
    return values.new_zeros((count, *values.shape[1:])).index_add(0, segment, values)


def segment_max(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """[count]: the largest of the `values` [N] of each `segment` [N]; -inf for an empty one."""
    return values.new_full((count,), -torch.inf).scatter_reduce(0, segment, values, "amax")


def segment_logsumexp(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """A segment that is empty or all -inf gives -inf, with zero gradient and not NaN."""
    peak = segment_max(values.detach(), segment, count)
    empty = peak.isneginf()
    shift = peak.masked_fill(empty, 0)
    total = segment_sum((values - take(shift, segment)).exp(), segment, count)
    return (total.masked_fill(empty, 1).log() + shift).masked_fill(empty, -torch.inf)


def segment_log_softmax(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """[N]: log_softmax within each segment."""
    total = segment_logsumexp(values, segment, count)
    return values - take(total.masked_fill(total.isneginf(), 0), segment)


def run_starts(ordered: Tensor) -> Tensor:
    """True where a value differs from the one before it."""
    starts = torch.ones_like(ordered, dtype=torch.bool)
    starts[1:] = ordered[1:] != ordered[:-1]
    return starts


def rank_in_run(ordered: Tensor) -> Tensor:
    """How many equal values stand right before each one."""
    # A running maximum would be shorter, but CUDA's is very slow on a vector.
    starts = run_starts(ordered)
    own = positions(len(ordered), ordered)
    run = starts.cumsum(0)  # from 1, so that entries which start no run can all write to slot 0
    return own - take(own.new_empty(len(own) + 1).scatter_(0, run * starts, own), run)


def rank_by_segment(scores: Tensor, segment: Tensor) -> tuple[Tensor, Tensor]:
    """The order by segment, then by falling score, and the rank of each entry of that order.

    Ties keep their given order. Segment and float32 score share one int64, for a single sort.
    """
    bits = scores.detach().float().view(torch.int32).long()
    rising = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    order = ((segment << 33) - rising).argsort(stable=True)
    return order, rank_in_run(take(segment, order))


def top_per_segment(scores: Tensor, segment: Tensor, limit: int) -> Tensor:
    """The indices of each segment's `limit` best entries, by segment and then best first."""
    order, rank = rank_by_segment(scores, segment)
    return take(order, where_true(rank < limit))


def group(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The first entry with each distinct key, in key order, and each entry's group number."""
    ordered, order = keys.sort(stable=True)
    starts = run_starts(ordered)
    return take(order, where_true(starts)), torch.empty_like(order).scatter_(
        0, order, starts.cumsum(0) - 1
    )


def first_occurrences(keys: Tensor) -> Tensor:
    """The indices of the entries whose key has not come before, in their given order."""
    return group(keys)[0].sort().values


def best_per_key(scores: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """The best entry with each distinct key (the first, in a tie), and each entry's group."""
    winners, member = group(keys)
    is_worse = scores != take(segment_max(scores, member, len(winners)), member)
    places = positions(len(keys), keys).masked_fill_(is_worse, len(keys) - 1)
    winners.scatter_reduce_(0, member, places, "amin", include_self=False)
    return winners, member


def equal_ranges(ordered: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    """Every pair of a query and an entry of the sorted vector that equals it, as two indices."""
    first = torch.searchsorted(ordered, queries)
    query, rank = expand(torch.searchsorted(ordered, queries, right=True) - first)
    return query, take(first, query) + rank
