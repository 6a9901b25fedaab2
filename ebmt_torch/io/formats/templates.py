"""CRF++ feature templates, expanded over whole batches of column data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.hashing import extend_hash
from ebmt_torch.ops.ragged import Ragged, positions, take
from ebmt_torch.text.keys import feature_keys, text_key

Table = Sequence[Sequence[str]]  # one sentence: a row of columns for each token

_MACRO = re.compile(r"%x\[\s*([-+]?[0-9]{1,3})\s*,\s*([0-9]{1,3})\s*\]")


@dataclass(frozen=True)
class Templates:
    """The feature templates of a CRF++ file.

    `U01:%x[-1,0]/%x[0,1]` joins column 0 of the previous token to column 1 of this one.
    """

    unigrams: dict[str, list[tuple[int, int]]]  # by line: the offset and column of each macro
    transitions: bool  # whether there is a line `B`

    @staticmethod
    def parse(lines: Sequence[str], name: str = "the template") -> "Templates":
        unigrams = {}
        transitions = False
        for number, line in enumerate(map(str.strip, lines), 1):
            if line.startswith("U") and "%" not in _MACRO.sub("", line):
                unigrams[line] = [(int(row), int(column)) for row, column in _MACRO.findall(line)]
            elif line.startswith("B") and "%" not in line:
                transitions = True
            elif line and not line.startswith("#"):
                raise EbmtError(
                    f"{name}, line {number}: expected U01:%x[row,column], or B without macros"
                )
        if not unigrams:
            raise EbmtError(f"{name} has no line like U01:%x[0,0]")
        return Templates(unigrams, transitions)

    @property
    def width(self) -> int:
        """The number of columns that the templates read."""
        return max((at + 1 for cells in self.unigrams.values() for _, at in cells), default=1)

    def expand(self, tables: Sequence[Table], device: torch.device) -> Ragged:
        """For each token of all the sentences, the key of each template's feature."""
        rows = [row for table in tables for row in table]
        columns = [[row[column] for row in rows] for column in range(self.width)]
        cells = feature_keys(columns, device).values.view(len(columns), len(rows))
        lengths = cells.new_tensor([len(table) for table in tables])
        tokens = Ragged.from_lengths(positions(len(rows), cells), lengths)
        length = take(lengths, tokens.owner)

        def cell(offset: int, column: int) -> Tensor:
            place = tokens.rank + offset
            beyond = place.clamp(max=0) + (place - length + 1).clamp(min=0)  # its own small key
            return torch.where(beyond == 0, cells[column].roll(-offset), beyond)

        keys = []
        for line, macros in self.unigrams.items():
            keys.append(torch.full_like(length, text_key(line)))
            for macro in macros:
                keys[-1] = extend_hash(keys[-1], cell(*macro))
        values = torch.stack(keys, 1).flatten()
        return Ragged.from_lengths(values, torch.full_like(length, len(keys)))
