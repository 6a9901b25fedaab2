"""Word links as text, in the Pharaoh format: `0-0 2-1` pairs source and target positions.

Positions count from 0. In memory, a link is one integer, with the source position in its upper 32
bits and the target position in the lower. A `Ragged` holds a row of those for each sentence pair.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import each_line
from ebmt_torch.ops.hashing import unpack, unpacked_lists
from ebmt_torch.ops.ragged import Ragged, where_true
from ebmt_torch.ops.spool import RaggedSpool
from ebmt_torch.text.bitext import Bitext
from ebmt_torch.text.lines import line_steps

_LINK = re.compile(r"([0-9]{1,6})-([0-9]{1,6})")  # `2-1`


def format_links(links: Ragged) -> list[str]:
    """Give a line for each sentence pair."""
    lines = []
    for row in unpacked_lists(links):
        lines.append(" ".join(f"{source}-{target}" for source, target in row))
    return lines


def _packed_links(line: str, number: int, path: str | Path) -> list[int]:
    """Read the distinct links of one line, in order."""
    packed = set()
    for field in line.split():
        link = _LINK.fullmatch(field)
        if link is None:
            raise EbmtError(f"{path}, line {number}: {field!r} is not a link like 0-2")
        packed.add(int(link[1]) << 32 | int(link[2]))
    return sorted(packed)


def read_links(path: str | Path, bitext: Bitext, line_numbers: NDArray[np.int64]) -> Ragged:
    """Read the links of the pairs of `bitext`, which stand on these lines of the file, in order.

    The pairs are taken a step at a time, and their links are spooled to a mapped file.
    """
    lines = each_line(path)
    spool = RaggedSpool(np.int64)
    lines_read = 0
    for step in line_steps(len(line_numbers), "Reading links"):
        rows = []
        for wanted in line_numbers[step].tolist():
            while lines_read < wanted:  # the corpus may have left out some of its lines
                try:
                    line = next(lines)
                except StopIteration:
                    raise EbmtError(
                        f"{path} has {lines_read} lines, but the corpus has {line_numbers[-1]}"
                    ) from None
                lines_read += 1
            rows.append(_packed_links(line, lines_read, path))
        links = Ragged.from_lists(rows, bitext.rows.device)
        _require_inside(links, bitext, step, line_numbers, path)
        spool.append(links)
    return spool.ragged(bitext.rows.device)


def _require_inside(
    links: Ragged, bitext: Bitext, step: slice, line_numbers: NDArray[np.int64], path: str | Path
) -> None:
    """Refuse a link beyond the end of its sentence. `links` has a row for each pair of `step`."""
    bounds = slice(step.start, step.stop + 1)
    source_positions, target_positions = unpack(links.values)  # [links] each
    source_lengths = bitext.source.offsets[bounds].diff()[links.owner]  # `owner` is a link's pair
    target_lengths = bitext.target.offsets[bounds].diff()[links.owner]
    is_outside = (source_positions >= source_lengths) | (target_positions >= target_lengths)
    outside = where_true(is_outside)
    if len(outside):
        pair = int(links.owner[outside[0]])
        raise EbmtError(
            f"{path}, line {line_numbers[step][pair]}: a link points past the "
            "end of its sentence; positions count from 0, in tokens as the tokeniser cuts them"
        )
