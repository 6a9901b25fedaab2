"""Where the package, its configs and its cache lie."""

import os
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
ENTRY_POINTS = "ebmt_torch.components"  # the group in which other packages list their components


def config_dir() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    inside = PACKAGE / "configs"
    return inside if inside.is_dir() else PACKAGE.parent / "configs"


def cache_folder(chosen: str | None = None) -> Path:
    """Give the folder that the user chose for the cache, or else the usual one."""
    if chosen:
        return Path(chosen).expanduser()
    configured = os.environ.get("XDG_CACHE_HOME")
    caches = Path(configured) if configured else Path.home() / ".cache"
    return caches / "ebmt-torch"
