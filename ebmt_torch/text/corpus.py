"""Parallel corpora as lists of text.

A source's *references* are its correct translations, of which a test set may have several. A
*catalogue* is a program's file of messages, such as a PO file, and an `Entry` is one message.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.errors import EbmtError

logger = logging.getLogger(__name__)

_SHOWN_LINES = 5  # the line numbers that a warning lists


def _one_line(cell: str) -> str:
    """Join the lines of a cell, as a stored translation becomes one line of output."""
    lines = [line.strip() for line in cell.splitlines()]
    return " ".join([line for line in lines if line])


def split_row(cells: Sequence[str]) -> tuple[str, list[str]]:
    """A row's source, and those of its references that are not empty."""
    source = _one_line(cells[0])
    references = [_one_line(cell) for cell in cells[1:]]
    return source, [reference for reference in references if reference]


@dataclass(frozen=True)
class PairRows:
    """A corpus as it is read: each row has its line's number, a source and its references."""

    rows: Iterable[tuple[int, Sequence[str]]]  # may be read only once
    name: str = "the corpus"
    languages: tuple[str, str] = ("", "")  # as the file declares them
    entries: Sequence[Entry] = ()  # of a catalogue, as they stand in it

    def emptiness(self) -> EbmtError:
        """The error to raise if there is no pair."""
        return EbmtError(f"{self.name} is empty: no line has both a source and a target")


@dataclass(frozen=True)
class Corpus:
    """Sources with their references, all in memory. Training takes `Pairs` instead.

    >>> Corpus.from_rows([["tea", "thé"], ["car", "voiture", "auto"]]).targets
    ['thé', 'voiture']
    """

    sources: list[str]
    references: list[list[str]]
    line_numbers: list[int] = field(compare=False)
    name: str = field(compare=False)
    languages: tuple[str, str] = field(default=("", ""), compare=False)  # as the file declares them
    entries: Sequence[Entry] = field(default=(), compare=False)

    @staticmethod
    def of(pair_rows: PairRows) -> "Corpus":
        """Read all the rows."""
        corpus = Corpus([], [], [], pair_rows.name, pair_rows.languages, pair_rows.entries)
        has_pair = False
        for number, cells in pair_rows.rows:
            source, references = split_row(cells)
            corpus.sources.append(source)
            corpus.references.append(references)
            corpus.line_numbers.append(number)
            if source and references:
                has_pair = True
        if not has_pair:
            raise pair_rows.emptiness()
        return corpus

    @staticmethod
    def from_rows(rows: Sequence[Sequence[str]], name: str = "the corpus") -> "Corpus":
        """Each row is a source, then its references."""
        return Corpus.of(PairRows(enumerate(rows, 1), name))

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def targets(self) -> list[str]:
        """The first reference of each source."""
        return [references[0] if references else "" for references in self.references]

    def select(self, rows: Sequence[int]) -> "Corpus":
        return Corpus(
            [self.sources[row] for row in rows],
            [self.references[row] for row in rows],
            [self.line_numbers[row] for row in rows],
            self.name,
        )


def warn_skipped(name: str, line_numbers: Sequence[int] | NDArray[Any], reason: str) -> None:
    """Log how many lines of a corpus were skipped, if any were, and the first few numbers."""
    if len(line_numbers) == 0:
        return
    shown = ", ".join(str(number) for number in line_numbers[:_SHOWN_LINES])
    if len(line_numbers) > _SHOWN_LINES:
        shown += ", ..."
    logger.warning("%s: skipped %d %s (lines %s)", name, len(line_numbers), reason, shown)
