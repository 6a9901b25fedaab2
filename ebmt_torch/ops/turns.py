"""A lock that many readers share, and that a writer has alone."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class ReadWriteLock:
    """A waiting writer goes before new readers. A thread that has the lock may read again."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._readers: Counter[int] = Counter()  # by thread: how many reads it has under way
        self._writers: list[int] = []  # a queue of threads; the first writes once no other reads

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of a model has a lock of its own."""
        return ReadWriteLock, ()

    @contextmanager
    def reading(self) -> Iterator[None]:
        thread = threading.get_ident()
        with self._changed:
            if thread not in self._readers and thread not in self._writers:
                self._changed.wait_for(lambda: not self._writers)
            self._readers[thread] += 1
        try:
            yield
        finally:
            with self._changed:
                self._readers -= Counter([thread])  # this also drops a thread that reaches 0
                self._changed.notify_all()

    @contextmanager
    def writing(self) -> Iterator[None]:
        thread = threading.get_ident()

        def is_free() -> bool:
            return self._writers[0] == thread and set(self._readers) <= {thread}

        try:
            with self._changed:
                self._writers.append(thread)
                self._changed.wait_for(is_free)
            yield
        finally:
            with self._changed:
                self._writers.remove(thread)
                self._changed.notify_all()
