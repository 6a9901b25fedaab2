"""Spreading batches over the ranks of torch.distributed.

Nothing is spread outside `across_ranks`, so a user's own distributed job can call our models with
different data on each rank.
"""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from ebmt_torch.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_spreading = ContextVar("spreading", default=False)


@contextmanager
def across_ranks(enabled: bool = True) -> Iterator[None]:
    """Within this context, every rank must make the same calls on the same data."""
    token = _spreading.set(enabled)
    try:
        yield
    finally:
        _spreading.reset(token)


def is_first_rank() -> bool:
    return not _spreading.get() or distributed.get_rank() == 0


def own_share(items: Sequence[Item]) -> Sequence[Item]:
    if not _spreading.get():
        return items
    return items[distributed.get_rank() :: distributed.get_world_size()]


def add_up(*totals: Tensor) -> None:
    """Replace each tensor by its sum over the ranks."""
    for total in totals if _spreading.get() else ():
        distributed.all_reduce(total)


def from_first_rank(value: Item) -> Item:
    box = [value]
    if _spreading.get():
        distributed.broadcast_object_list(box)
    return box[0]


def read_by_first_rank(items: Iterable[Item]) -> Iterator[Item]:
    """For a lazy source, such as stdin, that only one rank can read."""
    source = iter(items if is_first_rank() else ())
    while (item := from_first_rank(next(source, None))) is not None:
        yield item


def local_map(
    function: Callable[[Item], Result], items: Sequence[Item], description: str = ""
) -> list[Result]:
    with across_ranks(False):
        return [function(item) for item in (track(items, description) if description else items)]


def spread_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    device: torch.device,
    description: str = "",
) -> list[Result]:
    """All the results, in order and on every rank. Gradients do not cross ranks."""
    if not _spreading.get() or torch.is_grad_enabled():
        return local_map(function, items, description)
    own, buffer = local_map(function, own_share(items), description), io.BytesIO()
    torch.save(own, buffer)
    shares: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(shares, buffer.getvalue())
    results: list[Any] = [None] * len(items)
    for rank, share in enumerate(shares):  # these pickles come from our own ranks, never a file
        results[rank :: len(shares)] = torch.load(io.BytesIO(share), device, weights_only=False)
    return results
