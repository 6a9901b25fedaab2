"""What a run is known by: its settings, its code, and the content of all that it reads.

Two runs with one identity would end alike. So it decides whether a sweep's job is skipped, which
runs share a row of a table, and what a rerun has changed.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ebmt_torch.io.settings import flattened

# These say where a run goes or how it is carried out. The content of the last three counts instead.
_NOT_SETTINGS = {"checkpoint", "overwrite", "rerun", "trackers", "memory", "distributed", "device"}
_NOT_SETTINGS |= {"cache", "cache_dir", "cache_limit"}
_NOT_SETTINGS |= {"plugins", "model.network_revision", "model.encoder_revision"}
VERSION = "version"  # the key of our own code


def digest_of(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Identity:
    """By key, as in `data.train` or `model.search.beam`."""

    names: dict[str, Any]  # each value as a user knows it
    contents: dict[str, str]  # where that is only a name: a hash of what it stood for

    @staticmethod
    def of(facts: Mapping[str, Any]) -> "Identity":
        """From a run's record."""
        settings = flattened(facts["config"])
        names = {"label": None, "model": facts["preset"]}
        names |= {key: value for key, value in settings.items() if key not in _NOT_SETTINGS}
        names |= facts.get("platform", {})
        names[VERSION] = facts["commit"] or facts["version"]
        contents = facts["files"] | facts.get("parts", {})
        contents[VERSION] = facts.get("code", names[VERSION])
        return Identity(names, contents)

    @property
    def values(self) -> dict[str, Any]:
        """A copy of a file is the same file, and a file that has changed is another."""
        return self.names | self.contents

    @property
    def digest(self) -> str:
        return digest_of(self.values)
