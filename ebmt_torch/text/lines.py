"""Checking the lists of lines that the Python API is given."""

from collections.abc import Iterable, Sequence

from ebmt_torch.errors import EbmtError
from ebmt_torch.limits import MAX_LINE, require_within
from ebmt_torch.progress import track

_STEP = 2048  # lines


def require_lines(lines: Sequence[str]) -> None:
    if isinstance(lines, str):
        raise EbmtError("pass a list of lines, not one string")
    if not hasattr(lines, "__len__") or not all(isinstance(line, str) for line in lines):
        raise EbmtError("pass a list of strings")
    for number, line in enumerate(lines, 1) if max(map(len, lines), default=0) > MAX_LINE else ():
        require_within(len(line), MAX_LINE, "characters", f"line {number}")


def require_pairs(sources: Sequence[str], targets: Sequence[str]) -> None:
    require_lines(sources)
    require_lines(targets)
    if len(sources) != len(targets):
        raise EbmtError(f"there are {len(sources)} sources but {len(targets)} targets")


def line_steps(count: int, description: str) -> Iterable[slice]:
    """Runs of lines that are few enough to hold as Python objects."""
    return track([slice(at, at + _STEP) for at in range(0, count, _STEP)], description)
