"""Spreading batches over threads, and over the ranks (the processes) of torch.distributed.

No work goes to other ranks outside `across_ranks`, so a user's own distributed job can call our
models with different data on each rank. Outside it, every function here acts as the only rank.
"""

import io
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from ebmt_torch.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_spreading = ContextVar("spreading", default=False)
_shared_threads = ContextVar("shared_threads", default=0)  # that the workers have; 0 outside one
_MOST_WORKERS = 4  # more would mostly wait for Python's lock, and each holds a batch in memory


@contextmanager
def across_ranks(enabled: bool = True) -> Iterator[None]:
    """Within this context, every rank must make the same calls on the same data."""
    token = _spreading.set(enabled)
    try:
        yield
    finally:
        _spreading.reset(token)


def is_first_process() -> bool:
    return process_number() == 0


def process_count() -> int:
    return distributed.get_world_size() if _spreading.get() else 1


def process_number() -> int:
    return distributed.get_rank() if _spreading.get() else 0


def in_all_processes(holds: bool) -> bool:
    """Whether a condition holds on every rank."""
    misses = torch.tensor([not holds], dtype=torch.long, device="cpu")
    sum_over_processes(misses)
    return not misses.item()


def gather_from_processes(rows: Tensor) -> list[Tensor]:
    """Each rank's tensor. They may differ in length."""
    if process_count() == 1:
        return [rows]
    lengths = rows.new_zeros(process_count(), dtype=torch.long)
    lengths[process_number()] = len(rows)
    sum_over_processes(lengths)
    parts = [rows.new_empty(length, *rows.shape[1:]) for length in lengths.tolist()]
    parts[process_number()] = rows.contiguous()
    for rank, part in enumerate(parts):
        if part.numel():
            distributed.broadcast(part, rank)
    return parts


def share_of_this_process(items: Sequence[Item]) -> Sequence[Item]:
    """The items that this rank is to work on, when they are dealt out in turn."""
    return items[process_number() :: process_count()]


def sum_over_processes(*totals: Tensor) -> None:
    """Replace each tensor by its sum over the ranks."""
    if _spreading.get():
        for total in totals:
            distributed.all_reduce(total)


def from_first_process(value: Item) -> Item:
    """The value that the first rank gives, on every rank."""
    box = [value]
    if _spreading.get():
        distributed.broadcast_object_list(box)
    return box[0]


def read_by_first_process(items: Iterable[Item]) -> Iterator[Item]:
    """The items on every rank, from a lazy source, such as stdin, that only the first can read."""
    source = iter(items if is_first_process() else ())
    while True:
        item = from_first_process(next(source, None))
        if item is None:
            return
        yield item


def working_threads() -> int:
    """How many threads the whole process has for tensors, of which a worker has only a share."""
    return _shared_threads.get() or torch.get_num_threads()


def _may_use_threads(device: torch.device) -> bool:
    """Whether other threads would do as this one does: they do not inherit torch's modes."""
    modes = torch._C._len_torch_function_stack() + torch._C._len_torch_dispatch_stack()
    if modes > 0 or torch.is_grad_enabled() or torch.is_autocast_enabled(device.type):
        return False
    return not _shared_threads.get()


def _in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int, description: str
) -> Iterator[Result]:
    """`function` of each item, in order. The workers share out the process's threads."""
    threads = torch.get_num_threads()
    steps = track(items, description) if description else items
    workers = min(workers, len(items))
    if workers < 2:
        for item in steps:
            with across_ranks(False):
                result = function(item)
            yield result
        return
    in_inference = torch.is_inference_mode_enabled()

    def start_worker() -> None:
        _shared_threads.set(threads)
        torch.get_num_threads()  # or torch would later give this thread the process's count
        torch.set_num_threads(max(threads // workers, 1))

    def work(item: Item) -> Result:
        with torch.inference_mode(in_inference), torch.no_grad():
            return function(item)

    pool = ThreadPoolExecutor(workers, initializer=start_worker)
    waiting = iter(items)
    try:
        # Only so many items are under way at once. One more starts whenever one is handed on.
        running = deque(pool.submit(work, item) for item in islice(waiting, 2 * workers))
        for _ in steps:
            result = running.popleft().result()
            running.extend(pool.submit(work, item) for item in islice(waiting, 1))
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def local_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    device: torch.device,
    description: str = "",
    thread_safe: bool = True,
) -> Iterator[Result]:
    """`function` of each item, in order and on this rank alone.

    On a CPU, each thread takes whole batches, as one operator is too small to share out well.
    """
    may_share = thread_safe and device.type == "cpu" and _may_use_threads(device)
    workers = min(torch.get_num_threads(), _MOST_WORKERS) if may_share else 1
    return _in_threads(function, items, workers, description)


def overlapped_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    device: torch.device,
    description: str = "",
) -> Iterator[Result]:
    """Two threads take the items, so that one has the host while the other waits for the device."""
    return _in_threads(function, items, 2 if _may_use_threads(device) else 1, description)


def spread_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    device: torch.device,
    description: str = "",
    thread_safe: bool = True,
) -> list[Result]:
    """`function` of each item, with the work shared out among the ranks.

    Every rank gets all the results, in order. Gradients cannot cross ranks, so where they are
    enabled, each rank does all the work itself.
    """
    if not _spreading.get() or torch.is_grad_enabled():
        return list(local_map(function, items, device, description, thread_safe))
    buffer = io.BytesIO()
    own_results = local_map(
        function, share_of_this_process(items), device, description, thread_safe
    )
    torch.save(list(own_results), buffer)
    shares: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(shares, buffer.getvalue())
    results: list[Any] = [None] * len(items)
    for rank, share in enumerate(shares):  # these pickles come from our own ranks, never a file
        results[rank :: len(shares)] = torch.load(io.BytesIO(share), device, weights_only=False)
    return results
