"""The memory that a piece of work may take, and where it may put what does not fit.

A budget decides only how work is cut into shards, and so changes no result but for rounding. The
*ranks*, which are the processes of a distributed run, share it equally.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from ebmt_torch.ops.parallel import process_count

GIGABYTE = 1 << 30  # bytes
# Work in progress gets one part in this many of the budget. The rest is for the results, and for
# what the allocator holds back.
_WORKING_SHARE = 8


@dataclass(frozen=True)
class Budget:
    """The memory that training may use, and the folder for its working files."""

    gigabytes: float = 12.0  # of all ranks together
    scratch: Path | None = None  # by default, the system's temporary folder


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def current_budget() -> Budget:
    return _current.get() or Budget()


@contextmanager
def within_budget(budget: Budget) -> Iterator[None]:
    """Within this context, `current_budget` gives this budget."""
    token = _current.set(budget)
    try:
        yield
    finally:
        _current.reset(token)


def room_for(item_bytes: int) -> int:
    """How many items of this size one rank may work on at once."""
    working = current_budget().gigabytes * GIGABYTE / _WORKING_SHARE / process_count()
    return max(int(working / item_bytes), 1)
