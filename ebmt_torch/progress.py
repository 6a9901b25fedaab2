"""Lets long loops report progress and curves without knowing who, if anyone, takes them."""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Reporter = Callable[[Sequence[Any], str], Iterable[Any]]

reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)
recorder: ContextVar[Callable[[str, float], None] | None] = ContextVar("recorder", default=None)


def track(steps: Sequence[T], description: str) -> Iterable[T]:
    report = reporter.get()
    return steps if report is None else report(steps, description)


def record(curve: str, value: float) -> None:
    """Add the next point to a curve."""
    if (take_down := recorder.get()) is not None:
        take_down(curve, value)
