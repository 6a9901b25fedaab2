"""A folder that a user names by its path, or by its id on the Hugging Face hub."""

import re
from collections.abc import Sequence
from pathlib import Path

from ebmt_torch.errors import EbmtError

_HUB_ID = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@([\w./-]+))?")  # as in `owner/model@v1`
_SECONDS_TO_ANSWER = 10  # a hub that takes longer counts as offline, and the cache is used


def is_reachable(name: str) -> bool:
    """One short try. Without it, an offline machine waits a minute for the library's retries."""
    import huggingface_hub

    try:
        url = huggingface_hub.hf_hub_url(name, "config.json")
        huggingface_hub.get_session().head(url, timeout=_SECONDS_TO_ANSWER)
    except Exception:  # each release of the library has another HTTP client, with its own errors
        return False
    return True


def is_hub_id(name: str | Path) -> bool:
    """What is on the disk comes first. So `runs/best` is a path if there is a folder `runs`."""
    looks_like_one = isinstance(name, str) and _HUB_ID.fullmatch(name) is not None
    return looks_like_one and not Path(Path(name).parts[0]).exists()


def local_folder(name: str | Path, files: Sequence[str], revision: str | None = None) -> Path:
    """For an id, its folder in the hub's cache. Only files that match `files` are fetched."""
    if not is_hub_id(name) or not (found := _HUB_ID.fullmatch(str(name))):
        return Path(name).expanduser()
    import huggingface_hub

    try:
        folder = huggingface_hub.snapshot_download(
            found[1],
            revision=found[2] or revision,
            allow_patterns=list(files),
            local_files_only=not is_reachable(found[1]),
        )
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0][:150]
        raise EbmtError(
            f"{name} is not a folder here, and the hub does not give it either ({cause})"
        ) from None
    return Path(str(folder))
