"""Hashing what a run's settings only name: files, data sets, networks, parsers and plugins."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import entry_points
from typing import Any

from ebmt_torch.components.registry import REGISTERED
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.measures import OWN_MEASURES
from ebmt_torch.experiments.identity import digest_of
from ebmt_torch.io.data import DATA_FILES, DataConfig
from ebmt_torch.io.files import file_checksum
from ebmt_torch.io.named import is_named, named_rows
from ebmt_torch.io.paths import files_of
from ebmt_torch.io.pipes import is_pipe, keep_pipe
from ebmt_torch.models.pretrained.hub import Pinned
from ebmt_torch.stages.code import code_digest, is_ours

_NETWORKS = ".network", ".encoder"  # how the keys end that name one
_NO_PARSER = "off", "rules"


def files_digest(name: str) -> str | None:
    """The SHA-256 of a file, or of the hashes of a folder's, a glob's or a list's files.

    None if it names no file.
    """
    with suppress(EbmtError, OSError):  # training will say what is wrong
        paths = [path for path, _ in files_of(name, lambda _: True)]
        checksums = [file_checksum(path) for path in paths if path.is_file()]
        if len(checksums) == 1:
            return checksums[0]
        if checksums:
            return hashlib.sha256("".join(checksums).encode()).hexdigest()
    return None


def _is_path(key: str, value: str) -> bool:
    """A word such as `off` may be a setting, though a folder has that name too."""
    place = os.path.expanduser(value)
    may_be_folder = key.endswith(_NETWORKS) or os.sep in value
    is_choice = key == "model.name" or value in ("auto", "scratch")
    return not is_choice and (os.path.isfile(place) or (may_be_folder and os.path.isdir(place)))


def file_contents(data: DataConfig, model: Mapping[str, Any]) -> dict[str, str]:
    """By key. `model` has the flat settings, those of a user's components among them."""
    names = {f"data.{key}": getattr(data, key) for key in DATA_FILES}
    names |= {key: x for key, x in model.items() if isinstance(x, str) and _is_path(key, x)}
    contents = {}
    for key, name in names.items():
        with suppress(OSError):
            if name and is_pipe(name):
                contents[key] = file_checksum(keep_pipe(name))
            elif name and (digest := files_digest(name)):
                contents[key] = digest
    return contents


def _data_sets(data: DataConfig) -> dict[str, str]:
    contents = {}
    for part in ("train", "dev", "test"):
        if (name := getattr(data, part)) and is_named(name):
            digest = hashlib.sha256()
            with suppress(EbmtError):
                for _, cells in named_rows(name, part, data.layout).rows:
                    digest.update("\t".join([*cells, "\n"]).encode(errors="replace"))
                contents[f"data.{part}"] = digest.hexdigest()
    return contents


def pretrained_contents(model: Mapping[str, Any]) -> dict[str, str]:
    """The commit of each network on the hub, and the versions of the parsers at hand."""
    contents = {}
    for key, name in model.items():
        if not isinstance(name, str) or _is_path(key, name):
            continue
        if key.endswith(_NETWORKS) and name not in ("auto", "scratch"):
            with suppress(EbmtError):
                contents[key] = Pinned.of(name, model.get(f"{key}_revision")).revision
        elif key.endswith(".parser") and name not in _NO_PARSER:
            pipelines = entry_points(group="spacy_models")
            versions = sorted((x.name, x.dist.version) for x in pipelines if x.dist)
            contents[key] = digest_of([name, versions])
    return contents


def listed_components(model: Mapping[str, Any]) -> list[str]:
    """Training checks these settings, so here a list that is none counts as empty."""
    listed, plus, minus = (
        value if isinstance(value := model.get(f"model.{key}"), list) else []
        for key in ("components", "plus", "minus")
    )
    return [str(name) for name in (*listed, *plus) if name not in minus]


def _users_code(model: Mapping[str, Any], measure: str, plugins: Sequence[str]) -> dict[str, str]:
    names = [name for name in listed_components(model) if name in REGISTERED]
    code: dict[str, Any] = {f"component {name}": REGISTERED[name] for name in names}
    if measure in OWN_MEASURES:
        code[f"measure {measure}"] = OWN_MEASURES[measure]
    contents = {key: digest_of(code_digest(x).hex()) for key, x in code.items() if not is_ours(x)}
    if files := list(filter(None, map(files_digest, plugins))):
        contents["plugins"] = digest_of(files)
    return contents


def other_contents(
    data: DataConfig, model: Mapping[str, Any], measure: str, plugins: Sequence[str]
) -> dict[str, str]:
    """By key, for all that is not a file here."""
    return _data_sets(data) | pretrained_contents(model) | _users_code(model, measure, plugins)
