"""Lists of lines: checking those that the Python API is given, and going through long ones."""

from collections.abc import Iterable, Sequence

from ebmt_torch.errors import EbmtError
from ebmt_torch.limits import MAX_LINE, require_within
from ebmt_torch.progress import track

_STEP = 2048  # lines


def require_lines(lines: Sequence[str]) -> None:
    """Refuse anything but a list of strings, and any line that is too long."""
    if isinstance(lines, str):
        raise EbmtError("pass a list of lines, not one string")
    if not hasattr(lines, "__len__") or not all(isinstance(line, str) for line in lines):
        raise EbmtError("pass a list of strings")
    longest = max(map(len, lines), default=0)
    if longest > MAX_LINE:
        for number, line in enumerate(lines, 1):
            require_within(len(line), MAX_LINE, "characters", f"line {number}")


def require_pairs(sources: Sequence[str], targets: Sequence[str]) -> None:
    require_lines(sources)
    require_lines(targets)
    if len(sources) != len(targets):
        raise EbmtError(f"there are {len(sources)} sources but {len(targets)} targets")


def line_steps(count: int, description: str) -> Iterable[slice]:
    """Slices of `count` lines, each small enough to hold as Python objects. It shows progress."""
    steps = [slice(start, start + _STEP) for start in range(0, count, _STEP)]
    return track(steps, description)


def evenly_spaced(lines: Sequence[str], most: int) -> Sequence[str]:
    """A sample of at most `most` lines, from all over the list.

    >>> evenly_spaced(["a", "b", "c", "d", "e"], 3)
    ['a', 'c', 'e']
    """
    stride = len(lines) // most + 1
    return lines[::stride]
