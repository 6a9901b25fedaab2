"""Parallel corpora as lists of text."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.errors import EbmtError

logger = logging.getLogger(__name__)


def _one_line(cell: str) -> str:
    """A stored translation becomes a line of output."""
    return " ".join(filter(None, map(str.strip, cell.splitlines())))


def split_row(cells: Sequence[str]) -> tuple[str, list[str]]:
    return _one_line(cells[0]), list(filter(None, map(_one_line, cells[1:])))


@dataclass(frozen=True)
class PairRows:
    """A corpus as it is read: each row has its line's number, a source and its references."""

    rows: Iterable[tuple[int, Sequence[str]]]  # may be read only once
    name: str = "the corpus"
    languages: tuple[str, str] = ("", "")  # as the file declares them
    entries: Sequence[Entry] = ()  # of a catalogue, as they stand in it

    def emptiness(self) -> EbmtError:
        return EbmtError(f"{self.name} is empty: no line has both a source and a target")


@dataclass(frozen=True)
class Corpus:
    """Sources with their references, all in memory. Training takes `Pairs` instead."""

    sources: list[str]
    references: list[list[str]]
    line_numbers: list[int] = field(compare=False)
    name: str = field(compare=False)
    languages: tuple[str, str] = field(default=("", ""), compare=False)  # as the file declares them
    entries: Sequence[Entry] = field(default=(), compare=False)

    @staticmethod
    def of(found: PairRows) -> "Corpus":
        corpus = Corpus([], [], [], found.name, found.languages, found.entries)
        for number, cells in found.rows:
            source, references = split_row(cells)
            corpus.sources.append(source)
            corpus.references.append(references)
            corpus.line_numbers.append(number)
        if not any(map(all, zip(corpus.sources, corpus.references, strict=True))):
            raise found.emptiness()
        return corpus

    @staticmethod
    def from_rows(rows: Sequence[Sequence[str]], name: str = "the corpus") -> "Corpus":
        """Each row is a source, then its references."""
        return Corpus.of(PairRows(enumerate(rows, 1), name))

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def targets(self) -> list[str]:
        return [references[0] if references else "" for references in self.references]

    def select(self, rows: Sequence[int]) -> "Corpus":
        return Corpus(
            [self.sources[row] for row in rows],
            [self.references[row] for row in rows],
            [self.line_numbers[row] for row in rows],
            self.name,
        )


def warn_skipped(name: str, line_numbers: Sequence[int] | NDArray[Any], reason: str) -> None:
    if len(line_numbers):
        shown = ", ".join(map(str, line_numbers[:5])) + (", ..." if len(line_numbers) > 5 else "")
        logger.warning("%s: skipped %d %s (lines %s)", name, len(line_numbers), reason, shown)
