"""Logs and progress bars on stderr; results on stdout or in a file.

The library never prints. It logs, and hands its long loops to whatever `reporter` is set.
"""

import io
import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import IO, Any

from rich.console import Console
from rich.progress import Progress

from ebmt_torch.io.pipes import STDIN
from ebmt_torch.io.writing import atomic_write_text
from ebmt_torch.ops.parallel import is_first_process
from ebmt_torch.progress import Reporter, reporter

_SECONDS_PER_LINE = 60  # of progress in a log file, which cannot redraw a bar


class _Handler(logging.Handler):
    """Prints log records to stderr, and marks the warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _progress_bar(steps: Sequence[Any], description: str) -> Iterator[Any]:
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        yield from progress.track(steps, description=description)


def _progress_lines(steps: Sequence[Any], description: str) -> Iterator[Any]:
    """Yield the steps, and print a line with the time left now and then, for a log file."""
    start = time.monotonic()
    last_printed = start
    for done, step in enumerate(steps):
        if done:
            now = time.monotonic()
            if now - last_printed >= _SECONDS_PER_LINE:
                last_printed = now
                seconds_left = (now - start) * (len(steps) / done - 1)
                left = timedelta(seconds=round(seconds_left))
                print(f"{description}: {done / len(steps):.0%}, {left} left", file=sys.stderr)
        yield step


class _Outermost:
    """A reporter that passes on only the outermost of nested loops."""

    def __init__(self, report: Reporter) -> None:
        self._report = report
        self._is_busy = False

    def __call__(self, steps: Sequence[Any], description: str) -> Iterator[Any]:
        if self._is_busy:
            yield from steps
            return
        self._is_busy = True
        try:
            yield from self._report(steps, description)
        finally:
            self._is_busy = False


@contextmanager
def reporting() -> Iterator[None]:
    """Within this, the library's logs and progress go to stderr."""
    logger = logging.getLogger("ebmt_torch")
    saved_handlers = logger.handlers
    saved_propagate = logger.propagate
    saved_level = logger.level
    logger.handlers = [_Handler()]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    show_progress = _progress_bar if sys.stderr.isatty() else _progress_lines
    token = reporter.set(_Outermost(show_progress))
    try:
        yield
    finally:
        reporter.reset(token)
        logger.handlers = saved_handlers
        logger.propagate = saved_propagate
        logger.setLevel(saved_level)


@contextmanager
def output_stream(path: str | None) -> Iterator[IO[str]]:
    """The stream of a file, or stdout for None or `-`.

    A file appears only once it is complete. Of torchrun's processes, only the first writes.
    """
    if not is_first_process():
        with open(os.devnull, "w", encoding="utf-8") as stream:
            yield stream
    elif path in (None, STDIN):
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="\n")
        yield sys.stdout
        sys.stdout.flush()
    else:
        with atomic_write_text(str(path)) as text:
            yield text


def write_lines(path: str | None, lines: Iterable[str]) -> None:
    with output_stream(path) as stream:
        stream.writelines(f"{line}\n" for line in lines)


def write_bytes(path: str | None, data: bytes) -> None:
    with output_stream(path) as stream:
        stream.buffer.write(data)  # type: ignore[attr-defined]
