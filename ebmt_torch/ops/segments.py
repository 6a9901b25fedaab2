"""Reductions and rankings within the groups of a flat list.

A *segment* is a group of entries, such as the candidates of one sentence. The vector `segment` [N]
gives each entry's group as a number below `count`, and need not be sorted. A *run* is a stretch of
equal values that stand next to each other.

For instance, the scores [0.1, 0.5, 0.9] with the segments [0, 1, 0] put 0.1 and 0.9 in group 0, and
0.5 in group 1. `take(values, index)` is `values[index]`, and `positions` is `arange`.
"""

import torch
from torch import Tensor

from ebmt_torch.ops.ragged import expand, positions, take, where_true

_STRETCH = 32  # the columns that `top_columns` takes one maximum of


def segment_sum(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """[count, ...]: the sum of the `values` [N, ...] of each `segment` [N].

    >>> segment_sum(torch.tensor([1, 2, 4]), torch.tensor([0, 2, 0]), count=3)
    tensor([5, 0, 2])
    """
    return values.new_zeros((count, *values.shape[1:])).index_add(0, segment, values)


def segment_max(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """[count]: the largest of the `values` [N] of each `segment` [N]; -inf for an empty one.

    >>> segment_max(torch.tensor([1.0, 2.0, 4.0]), torch.tensor([0, 2, 0]), count=3).tolist()
    [4.0, -inf, 2.0]
    """
    return values.new_full((count,), -torch.inf).scatter_reduce(0, segment, values, "amax")


def segment_logsumexp(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """[count]: the logsumexp of the `values` [N] of each `segment` [N].

    A segment that is empty or all -inf gives -inf, with zero gradient and not NaN.

    >>> segment_logsumexp(torch.zeros(3), torch.tensor([0, 1, 0]), count=2).exp()
    tensor([2., 1.])
    """
    peak = segment_max(values.detach(), segment, count)
    is_empty = peak.isneginf()
    shift = peak.masked_fill(is_empty, 0)  # taken off before exp, so that nothing overflows
    total = segment_sum((values - take(shift, segment)).exp(), segment, count)
    log_total = total.masked_fill(is_empty, 1).log() + shift
    return log_total.masked_fill(is_empty, -torch.inf)


def segment_log_softmax(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """[N]: the log_softmax of the values within each segment.

    >>> segment_log_softmax(torch.zeros(3), torch.tensor([0, 1, 0]), count=2).exp()
    tensor([0.5000, 1.0000, 0.5000])
    """
    total = segment_logsumexp(values, segment, count)
    return values - take(total.masked_fill(total.isneginf(), 0), segment)


def run_starts(ordered: Tensor) -> Tensor:
    """True where a value differs from the one before it.

    >>> run_starts(torch.tensor([5, 5, 7, 9, 9])).tolist()
    [True, False, True, True, False]
    """
    starts = torch.ones_like(ordered, dtype=torch.bool)
    starts[1:] = ordered[1:] != ordered[:-1]
    return starts


def rank_in_run(ordered: Tensor) -> Tensor:
    """How many equal values stand right before each one.

    >>> rank_in_run(torch.tensor([5, 5, 7, 9, 9, 9]))
    tensor([0, 1, 0, 0, 1, 2])
    """
    # A running maximum would be shorter, but CUDA's is very slow on a vector.
    starts = run_starts(ordered)
    places = positions(len(ordered), ordered)
    run = starts.cumsum(0)  # from 1, so that entries which start no run can all write to slot 0
    start_of_run = places.new_empty(len(places) + 1).scatter_(0, run * starts, places)
    start_of_run = take(start_of_run, run)  # now by entry
    return places - start_of_run


def rank_by_segment(scores: Tensor, segment: Tensor) -> tuple[Tensor, Tensor]:
    """The order by segment, then by falling score, and the rank of each entry of that order.

    Ties keep their given order.

    >>> rank_by_segment(torch.tensor([0.1, 0.5, 0.9]), torch.tensor([0, 1, 0]))
    (tensor([2, 0, 1]), tensor([0, 1, 0]))
    """
    # The segment and the bits of the float32 score share one int64, so that one sort is enough.
    bits = scores.detach().float().view(torch.int32).long()
    # Read as an integer, a negative float sorts backwards, until all but its sign bit are flipped.
    rising = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    order = ((segment << 33) - rising).argsort(stable=True)
    return order, rank_in_run(take(segment, order))


def top_per_segment(scores: Tensor, segment: Tensor, limit: int) -> Tensor:
    """The indices of each segment's `limit` best entries, by segment and then best first.

    >>> top_per_segment(torch.tensor([0.1, 0.5, 0.9]), torch.tensor([0, 1, 0]), limit=1)
    tensor([2, 1])
    """
    order, rank = rank_by_segment(scores, segment)
    return take(order, where_true(rank < limit))


def top_columns(scores: Tensor, count: int) -> Tensor:
    """[R, count]: the columns of the highest `scores` [R, V] of each row, best first.

    For long rows this is quicker than `topk`. They are cut into stretches, and the highest scores
    must lie in the `count` stretches whose maxima are highest. So only those are searched.

    >>> top_columns(torch.tensor([[0.1, 0.9, 0.5]]), 2).tolist()
    [[1, 2]]
    """
    width = scores.shape[1]
    stretches = width // _STRETCH
    if stretches <= 4 * count:
        return scores.topk(count).indices
    whole = stretches * _STRETCH  # the columns after these are too few for a stretch, and all stay
    maxima = scores[:, :whole].unflatten(1, (stretches, _STRETCH)).amax(2)
    best = maxima.topk(count, sorted=False).indices
    columns = (best[:, :, None] * _STRETCH + positions(_STRETCH, best)).flatten(1)
    last_columns = whole + positions(width - whole, best)
    columns = torch.cat([columns, last_columns.expand(len(scores), -1)], 1)
    return columns.gather(1, scores.gather(1, columns).topk(count).indices)


def group(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Group the entries by key: the first entry of each group, and each entry's group number.

    The groups are numbered in the order of their keys.

    >>> group(torch.tensor([9, 5, 9, 5]))
    (tensor([1, 0]), tensor([1, 0, 1, 0]))
    """
    ordered, order = keys.sort(stable=True)
    starts = run_starts(ordered)
    first = take(order, where_true(starts))
    member = torch.empty_like(order).scatter_(0, order, starts.cumsum(0) - 1)  # undoes the sort
    return first, member


def first_occurrences(keys: Tensor) -> Tensor:
    """The indices of the entries whose key has not come before, in their given order.

    >>> first_occurrences(torch.tensor([9, 5, 9, 7]))
    tensor([0, 1, 3])
    """
    return group(keys)[0].sort().values


def best_per_key(scores: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """As `group`, but it gives each group's best entry; in a tie, the first of those.

    >>> best_per_key(torch.tensor([0.1, 0.5, 0.9]), keys=torch.tensor([5, 9, 5]))
    (tensor([2, 1]), tensor([0, 1, 0]))
    """
    winners, member = group(keys)
    is_worse = scores != take(segment_max(scores, member, len(winners)), member)
    # A worse entry claims the last place, so that a group's lowest place is that of a best entry.
    places = positions(len(keys), keys).masked_fill_(is_worse, len(keys) - 1)
    winners.scatter_reduce_(0, member, places, "amin", include_self=False)
    return winners, member


def equal_ranges(ordered: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    """Every pair of a query and an entry of the sorted vector that equals it, as two indices.

    >>> equal_ranges(torch.tensor([5, 7, 7]), queries=torch.tensor([7, 6, 5]))
    (tensor([0, 0, 2]), tensor([1, 2, 0]))
    """
    queries = queries.contiguous()  # or torch warns of a copy
    first = torch.searchsorted(ordered, queries)
    query, rank = expand(torch.searchsorted(ordered, queries, right=True) - first)
    return query, take(first, query) + rank
