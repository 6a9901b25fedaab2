"""The feature templates of CRF++, which say what a tagger sees of each token.

A sentence is a table, with a row of columns for each token. A template names some cells near a
token, and what they hold is one feature of that token. No string is built for a feature: it is
known by a key, which is a 64-bit hash of the template and the cells.
"""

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

# `%x[-1,0]`, which names a cell by its offset from the token and its column.
_MACRO = re.compile(r"%x\[\s*([-+]?[0-9]{1,3})\s*,\s*([0-9]{1,3})\s*\]")


@dataclass(frozen=True)
class Templates:
    """The feature templates of a CRF++ file.

    `U01:%x[-1,0]/%x[0,1]` joins column 0 of the previous token to column 1 of this one.

    >>> Templates.parse(["U01:%x[-1,0]/%x[0,1]", "B"])
    Templates(unigrams={'U01:%x[-1,0]/%x[0,1]': [(-1, 0), (0, 1)]}, transitions=True)
    """

    unigrams: dict[str, list[tuple[int, int]]]  # by line: the offset and column of each macro
    transitions: bool  # whether there is a line `B`, which scores each tag after the one before

    @staticmethod
    def parse(lines: Sequence[str], name: str = "the template") -> "Templates":
        """Read the lines of a template file."""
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
        columns = [column for macros in self.unigrams.values() for _, column in macros]
        return max(columns, default=0) + 1

    def expand(self, tables: Sequence[Table], device: torch.device) -> Ragged:
        """Give a row for each of the T tokens of all sentences, with a key for each template."""
        rows = [row for table in tables for row in table]
        columns = []
        for column in range(self.width):
            columns.append([row[column] for row in rows])
        cells = feature_keys(columns, device).values.view(len(columns), len(rows))  # [width, T]
        table_lengths = cells.new_tensor([len(table) for table in tables])
        tokens = Ragged.from_lengths(positions(len(rows), cells), table_lengths)
        sentence_length = take(table_lengths, tokens.owner)  # [T]: that of each token's sentence

        def cell_keys(offset: int, column: int) -> Tensor:
            """[T]: a cell's key or, outside the sentence, how far outside it is: -1, 1, 2..."""
            place = tokens.rank + offset  # `rank` is a token's position in its sentence
            outside = place.clamp(max=0) + (place - sentence_length + 1).clamp(min=0)
            return torch.where(outside == 0, cells[column].roll(-offset), outside)

        keys = []  # [T] for each template
        for line, macros in self.unigrams.items():
            key = torch.full_like(sentence_length, text_key(line))
            for offset, column in macros:
                key = extend_hash(key, cell_keys(offset, column))
            keys.append(key)
        values = torch.stack(keys, 1).flatten()
        return Ragged.from_lengths(values, torch.full_like(sentence_length, len(keys)))
