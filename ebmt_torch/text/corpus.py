"""Parallel corpora as lists of text."""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.text.files import read_lines

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Corpus:
    """Sources with their references. Training uses the first reference of each."""

    sources: list[str]
    references: list[list[str]]
    line_numbers: list[int] = field(compare=False)
    name: str = field(compare=False)

    @staticmethod
    def from_rows(rows: Sequence[Sequence[str]], name: str = "the corpus") -> "Corpus":
        """Each row is a source, then its references."""
        sources = [row[0].strip() for row in rows]
        references = [[cell.strip() for cell in row[1:] if cell.strip()] for row in rows]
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


def pair_separator(lines: Sequence[str]) -> str:
    return "\t" if any("\t" in line for line in lines) else " ||| "


def read_corpus(
    path: str | Path, target_path: str | Path | None = None, encoding: str | None = None
) -> Corpus:
    """Read a TSV file, a file of `source ||| target` lines, or two files line by line."""
    lines = read_lines(path, encoding)
    if target_path is not None:
        targets = read_lines(target_path, encoding)
        if len(lines) != len(targets):
            raise EbmtError(
                f"{path} has {len(lines)} lines but {target_path} has {len(targets)}; "
                "the two sides must match line by line"
            )
        return Corpus.from_rows(list(zip(lines, targets, strict=True)), str(path))
    separator = pair_separator(lines)
    if any(map(str.strip, lines)) and not any(separator in line for line in lines):
        raise EbmtError(
            f"{path} has no tab between source and target; for a corpus in two files, name "
            "the second in data.train_target, data.dev_target or data.test_target"
        )
    return Corpus.from_rows([line.split(separator) for line in lines], str(path))
