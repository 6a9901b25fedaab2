"""Lets long loops report progress without knowing who, if anyone, displays it."""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Reporter = Callable[[Sequence[Any], str], Iterable[Any]]

reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)


def track(steps: Sequence[T], description: str) -> Iterable[T]:
    report = reporter.get()
    return steps if report is None else report(steps, description)
