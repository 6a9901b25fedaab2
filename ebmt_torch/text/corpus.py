"""Parallel corpora as lists of text."""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from ebmt_torch.errors import EbmtError

logger = logging.getLogger(__name__)


def _one_line(cell: str) -> str:
    """A stored translation becomes a line of output."""
    return " ".join(filter(None, map(str.strip, cell.splitlines())))


@dataclass(frozen=True)
class Corpus:
    """Sources with their references. Training uses the first reference of each."""

    sources: list[str]
    references: list[list[str]]
    line_numbers: list[int] = field(compare=False)
    name: str = field(compare=False)
    languages: tuple[str, str] = field(default=("", ""), compare=False)  # as the file declares them

    @staticmethod
    def from_rows(rows: Sequence[Sequence[str]], name: str = "the corpus") -> "Corpus":
        """Each row is a source, then its references."""
        sources = [_one_line(row[0]) for row in rows]
        references = [list(filter(None, map(_one_line, row[1:]))) for row in rows]
        corpus = Corpus(sources, references, list(range(1, len(rows) + 1)), name)
        if not any(map(all, zip(sources, references, strict=True))):
            raise EbmtError(f"{name} is empty: no line has both a source and a target")
        return corpus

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

    @staticmethod
    def cat(parts: Sequence["Corpus"]) -> "Corpus":
        """Lines are numbered through all the parts."""
        sources = [source for part in parts for source in part.sources]
        references = [texts for part in parts for texts in part.references]
        name = " + ".join(part.name for part in parts)
        return Corpus(
            sources, references, list(range(1, len(sources) + 1)), name, parts[0].languages
        )

    def hold_out(self, size: int) -> tuple["Corpus", "Corpus"]:
        """The rest, and a fixed pseudo-random slice of sources that the rest does not contain."""
        distinct = sorted(set(self.sources), key=lambda text: (zlib.crc32(text.encode()), text))
        held: dict[str, list[int]] = {source: [] for source in distinct[:size]}
        rest: list[int] = []
        for row, source in enumerate(self.sources):
            held.get(source, rest).append(row)
        groups = list(held.values())
        references = [
            [text for row in rows for text in self.references[row][:1]] for rows in groups
        ]
        lines = [self.line_numbers[rows[0]] for rows in groups]
        return self.select(rest), Corpus(list(held), references, lines, self.name)


def warn_skipped(name: str, line_numbers: Sequence[int], reason: str) -> None:
    if line_numbers:
        shown = ", ".join(map(str, line_numbers[:5])) + (", ..." if len(line_numbers) > 5 else "")
        logger.warning("%s: skipped %d %s (lines %s)", name, len(line_numbers), reason, shown)
