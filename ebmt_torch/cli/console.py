"""Logs and progress bars on stderr; results on stdout or in a file."""

import io
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

from rich.console import Console
from rich.progress import Progress

from ebmt_torch.progress import reporter
from ebmt_torch.text.files import atomic_write_text, decode_lines, read_lines


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _progress_bar(steps: Sequence[Any], description: str) -> Iterator[Any]:
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        yield from progress.track(steps, description=description)


@contextmanager
def reporting() -> Iterator[None]:
    logger = logging.getLogger("ebmt_torch")
    saved = logger.handlers, logger.level, logger.propagate
    logger.handlers, logger.propagate = [_Handler()], False
    logger.setLevel(logging.INFO)
    token = reporter.set(_progress_bar if sys.stderr.isatty() else None)
    try:
        yield
    finally:
        reporter.reset(token)
        logger.handlers, level, logger.propagate = saved
        logger.setLevel(level)


def input_lines(path: str | None, encoding: str | None) -> list[str]:
    if path in (None, "-"):
        return decode_lines(sys.stdin.buffer.read(), "standard input", encoding)
    return read_lines(str(path), encoding)


@contextmanager
def output_stream(path: str | None) -> Iterator[IO[str]]:
    """A file appears only once it is complete."""
    if path in (None, "-"):
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="\n")
        yield sys.stdout
        sys.stdout.flush()
    else:
        with atomic_write_text(str(path)) as stream:
            yield stream
