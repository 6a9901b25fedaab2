"""Lets long loops report progress and curves without knowing who, if anyone, takes them.

The library never prints. The command line sets the two context variables below, to draw progress
bars and to log curves. While they are not set, `track` and `record` do nothing.
"""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Reporter = Callable[[Sequence[Any], str], Iterable[Any]]  # yields the steps while it shows them

reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)
recorder: ContextVar[Callable[[str, float], None] | None] = ContextVar("recorder", default=None)


def track(steps: Sequence[T], description: str) -> Iterable[T]:
    """Gives the steps of a loop, and reports how far the loop has come.

    >>> list(track([1, 2], "Counting"))
    [1, 2]
    """
    report = reporter.get()
    return steps if report is None else report(steps, description)


def record(curve: str, value: float) -> None:
    """Adds the next point to a curve, such as "tuning/dev_bleu"."""
    add_point = recorder.get()
    if add_point is not None:
        add_point(curve, value)
