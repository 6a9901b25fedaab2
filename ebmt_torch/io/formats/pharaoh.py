"""Word links as text: `0-0 2-1` pairs source and target positions, counted from 0."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import each_line
from ebmt_torch.ops.hashing import unpack, unpacked_lists
from ebmt_torch.ops.ragged import Ragged, where_true
from ebmt_torch.ops.spool import RaggedSpool
from ebmt_torch.text.bitext import Bitext
from ebmt_torch.text.lines import line_steps

_LINK = re.compile(r"([0-9]{1,6})-([0-9]{1,6})")


def format_links(links: Ragged) -> list[str]:
    return [" ".join(f"{i}-{j}" for i, j in row) for row in unpacked_lists(links)]


def _keys(line: str, number: int, path: str | Path) -> list[int]:
    keys = set()
    for field in line.split():
        if not (link := _LINK.fullmatch(field)):
            raise EbmtError(f"{path}, line {number}: {field!r} is not a link like 0-2")
        keys.add(int(link[1]) << 32 | int(link[2]))
    return sorted(keys)


def read_links(path: str | Path, bitext: Bitext, line_numbers: NDArray[np.int64]) -> Ragged:
    """The links of the pairs of `bitext`, which stand on these lines of the file, in order."""
    lines = enumerate(each_line(path), 1)
    spool = RaggedSpool(np.int64)
    done = 0
    for step in line_steps(len(line_numbers), "Reading links"):
        rows = []
        for wanted in line_numbers[step].tolist():
            while done < wanted:
                if (found := next(lines, None)) is None:
                    raise EbmtError(
                        f"{path} has {done} lines, but the corpus has {line_numbers[-1]}"
                    )
                done, line = found
            rows.append(_keys(line, done, path))
        links = Ragged.from_lists(rows, bitext.rows.device)
        pairs = slice(step.start, step.stop + 1)
        lengths = (side.offsets[pairs].diff() for side in (bitext.source, bitext.target))
        _require_inside(links, *lengths, line_numbers=line_numbers[step], path=path)
        spool.append(links)
    return spool.ragged(bitext.rows.device)


def _require_inside(
    links: Ragged, *lengths: Tensor, line_numbers: NDArray[np.int64], path: str | Path
) -> None:
    i, j = unpack(links.values)
    source_length, target_length = (side[links.owner] for side in lengths)
    if len(outside := where_true((i >= source_length) | (j >= target_length))):
        raise EbmtError(
            f"{path}, line {line_numbers[int(links.owner[outside[0]])]}: a link points past the "
            "end of its sentence; positions count from 0, in tokens as the tokeniser cuts them"
        )
