"""Word links as text: `0-0 2-1` pairs source and target positions, counted from 0."""

import re
from collections.abc import Sequence
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import read_lines
from ebmt_torch.ops.hashing import unpack, unpacked_lists
from ebmt_torch.ops.ragged import Ragged, where_true
from ebmt_torch.text.bitext import Bitext

_LINK = re.compile(r"([0-9]{1,6})-([0-9]{1,6})")


def format_links(links: Ragged) -> list[str]:
    return [" ".join(f"{i}-{j}" for i, j in row) for row in unpacked_lists(links)]


def read_links(path: str | Path, bitext: Bitext, line_numbers: Sequence[int]) -> Ragged:
    """The links of the pairs of `bitext`, which stand on the given lines of the file."""
    lines = read_lines(path)
    if len(lines) < max(line_numbers):
        raise EbmtError(f"{path} has {len(lines)} lines, but the corpus has {max(line_numbers)}")
    rows = []
    for number in line_numbers:
        keys = set()
        for field in lines[number - 1].split():
            if not (link := _LINK.fullmatch(field)):
                raise EbmtError(f"{path}, line {number}: {field!r} is not a link like 0-2")
            keys.add(int(link[1]) << 32 | int(link[2]))
        rows.append(sorted(keys))
    links = Ragged.from_lists(rows, bitext.rows.device)
    i, j = unpack(links.values)
    source_length, target_length = (
        side.rows.lengths[links.owner] for side in (bitext.source, bitext.target)
    )
    if len(outside := where_true((i >= source_length) | (j >= target_length))):
        raise EbmtError(
            f"{path}, line {line_numbers[int(links.owner[outside[0]])]}: a link points past the "
            "end of its sentence; positions count from 0, in tokens as the tokeniser cuts them"
        )
    return links
