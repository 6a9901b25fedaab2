"""Refusing a mistyped key at once. The configs themselves are known only after torch is imported.

Every key is declared as `name:` in a dataclass or a YAML file. So a name that no file of ours has
in that form is a typo. Any other mistake is found later, by Hydra.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from ebmt_torch.errors import EbmtError
from ebmt_torch.paths import ENTRY_POINTS, PACKAGE, config_dir

_KEY = re.compile(r"([\w.]+)=")  # `model.search.beam=5`, but not `+new=1`
_BRING_KEYS = ("plugins", "rerun", "hydra")  # with these, keys may come from other files


def _own_files() -> list[Path]:
    return [*config_dir().rglob("*.yaml"), *PACKAGE.rglob("*.py")]


def _has_installed_components() -> bool:
    from importlib.metadata import entry_points  # slow, and needed only after a typo

    return bool(entry_points(group=ENTRY_POINTS))


def refuse_typos(arguments: Sequence[str]) -> None:
    """Raise an error for a key that is surely unknown, and let any doubtful one pass."""
    matches = [_KEY.match(argument) for argument in arguments]
    keys = [match[1] for match in matches if match]
    if not keys or len(keys) < len(arguments):  # a flag or a `+` may bring keys too
        return
    if any(key.startswith(_BRING_KEYS) for key in keys):
        return
    source = b"".join(path.read_bytes() for path in _own_files())
    for key in keys:
        # Deeper names may be a feature's or a component's, which are not declared so.
        names = key.split(".")[:2]
        is_declared = all(_is_in(source, name) for name in names)
        if not is_declared and not _has_installed_components():
            raise EbmtError(f"'{key}' is not an option here; see --help")


def _is_in(source: bytes, name: str) -> bool:
    """Whether the source has a name as a field, or in quotes as it has a component's section."""
    return f"{name}:".encode() in source or f'"{name}"'.encode() in source
