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

# The keys of `ebmt train` that are no part of an identity.
_NOT_SETTINGS = {
    # These say where a run goes, or how it is carried out.
    "checkpoint",
    "overwrite",
    "rerun",
    "trackers",
    "memory",
    "distributed",
    "device",
    "cache",
    "cache_dir",
    "cache_limit",
    # The content behind these counts instead.
    "plugins",
    "model.network_revision",
    "model.encoder_revision",
}
VERSION = "version"  # the key of our own code


def digest_of(data: Any) -> str:
    """The SHA-256 of any JSON data. The order of a dict's keys does not count."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Identity:
    """All that decides the result of a run, by keys such as `data.train` or `model.search.beam`."""

    names: dict[str, Any]  # each value as a user knows it
    contents: dict[str, str]  # where that is only a name: a hash of what it stood for

    @staticmethod
    def of(facts: Mapping[str, Any]) -> "Identity":
        """The identity of the run with these facts, which are those of its metrics.json."""
        settings = flattened(facts["config"])
        names = {"label": None, "model": facts["preset"]}
        names |= {key: value for key, value in settings.items() if key not in _NOT_SETTINGS}
        names |= facts.get("platform", {})  # the kind of device, and the versions of libraries
        names[VERSION] = facts["commit"] or facts["version"]
        contents = facts["files"] | facts.get("parts", {})  # parts are networks and the like
        contents[VERSION] = facts.get("code", names[VERSION])
        return Identity(names, contents)

    @property
    def values(self) -> dict[str, Any]:
        """The names, each replaced by its content where that is known.

        So a copy of a file is the same file, and a file that has changed is another.
        """
        return self.names | self.contents

    @property
    def digest(self) -> str:
        return digest_of(self.values)
