"""A folder that a user names by its path, or by its id on the Hugging Face hub."""

import re
from collections.abc import Sequence
from pathlib import Path

from ebmt_torch.errors import EbmtError

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*(?:@[\w./-]+)?")  # `owner/model` or `owner/model@v1`
_SECONDS_TO_ANSWER = 10  # a hub that takes longer counts as offline, and the cache is used


def is_reachable(name: str) -> bool:
    """Say whether the hub answers one short request about this repository.

    Without this test, an offline machine waits a minute for the library's retries.
    """
    import huggingface_hub

    try:
        url = huggingface_hub.hf_hub_url(name, "config.json")
        huggingface_hub.get_session().head(url, timeout=_SECONDS_TO_ANSWER)
    except Exception:  # each release of the library has another HTTP client, with its own errors
        return False
    return True


def is_hub_id(name: str | Path) -> bool:
    """Say whether a name is a hub's id. `runs/best` is a path if there is a folder `runs`."""
    if not isinstance(name, str) or not _HUB_ID.fullmatch(name):
        return False
    owner = name.partition("/")[0]
    return not Path(owner).exists()


def local_folder(name: str | Path, files: Sequence[str], revision: str | None = None) -> Path:
    """Give the folder of a path or an id. For an id, the files that match `files` are fetched."""
    if not is_hub_id(name):
        return Path(name).expanduser()
    import huggingface_hub

    repository, _, named_revision = str(name).partition("@")
    try:
        folder = huggingface_hub.snapshot_download(
            repository,
            revision=named_revision or revision,
            allow_patterns=list(files),
            local_files_only=not is_reachable(repository),
        )
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0][:150]
        raise EbmtError(
            f"{name} is not a folder here, and the hub does not give it either ({cause})"
        ) from None
    return Path(str(folder))
