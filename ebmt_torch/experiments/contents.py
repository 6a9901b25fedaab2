"""Hashing what a run's settings only name: files, data sets, networks, parsers and plugins.

Two runs with `data.train=train.tsv` differ if the file was edited between them. So a run records a
hash of the content behind each such name, under the key of its setting. Here `model` always holds
the model's flat settings, by keys such as `model.search.beam`.
"""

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

_NETWORK_SUFFIXES = (".network", ".encoder")  # of the keys that name a pretrained network
_NO_NETWORK = ("auto", "scratch")  # values of those keys that name none
_NO_PARSER = ("off", "rules")  # values of a `parser` key that need none of spaCy's pipelines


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
    """Whether a setting of the model names a file or a folder."""
    if key == "model.name" or value in _NO_NETWORK:
        return False
    path = os.path.expanduser(value)
    if os.path.isfile(path):
        return True
    # A plain word such as `off` is a choice, even if a folder has that name too.
    may_be_folder = key.endswith(_NETWORK_SUFFIXES) or os.sep in value
    return may_be_folder and os.path.isdir(path)


def file_contents(data: DataConfig, model: Mapping[str, Any]) -> dict[str, str]:
    """The hash of the files of each key that names any, also in a user's own components."""
    names = {f"data.{key}": getattr(data, key) for key in DATA_FILES}
    for key, value in model.items():
        if isinstance(value, str) and _is_path(key, value):
            names[key] = value
    contents = {}
    for key, name in names.items():
        if not name:
            continue
        with suppress(OSError):
            # A pipe can be read only once, so it is kept in a file for training to read.
            digest = file_checksum(keep_pipe(name)) if is_pipe(name) else files_digest(name)
            if digest:
                contents[key] = digest
    return contents


def _data_set_contents(data: DataConfig) -> dict[str, str]:
    """The hash of the rows of each corpus that is given by a data set's name, and not as a file."""
    contents = {}
    for part in ("train", "dev", "test"):
        name = getattr(data, part)
        if not name or not is_named(name):
            continue
        digest = hashlib.sha256()
        with suppress(EbmtError):  # training will say what is wrong
            for _, cells in named_rows(name, part, data.layout).rows:
                line = "\t".join([*cells, "\n"])
                digest.update(line.encode(errors="replace"))
            contents[f"data.{part}"] = digest.hexdigest()
    return contents


def _spacy_pipelines() -> list[tuple[str, str]]:
    """The name and the version of each one that is installed."""
    pipelines = entry_points(group="spacy_models")
    return sorted((pipeline.name, pipeline.dist.version) for pipeline in pipelines if pipeline.dist)


def pretrained_contents(model: Mapping[str, Any]) -> dict[str, str]:
    """The commit of each network on the hub, and a hash of the versions of the parsers at hand."""
    contents = {}
    for key, name in model.items():
        if not isinstance(name, str) or _is_path(key, name):
            continue
        if key.endswith(_NETWORK_SUFFIXES) and name not in _NO_NETWORK:
            with suppress(EbmtError):
                contents[key] = Pinned.of(name, model.get(f"{key}_revision")).revision
        elif key.endswith(".parser") and name not in _NO_PARSER:
            contents[key] = digest_of([name, _spacy_pipelines()])
    return contents


def _list_setting(model: Mapping[str, Any], key: str) -> list[Any]:
    """A value that is no list counts as empty here. Training will refuse it."""
    value = model.get(key)
    return value if isinstance(value, list) else []


def listed_components(model: Mapping[str, Any]) -> list[str]:
    """The names of a model's components.

    >>> listed_components({"model.components": ["lm", "rules"], "model.minus": ["lm"]})
    ['rules']
    """
    names = _list_setting(model, "model.components") + _list_setting(model, "model.plus")
    removed = _list_setting(model, "model.minus")
    return [str(name) for name in names if name not in removed]


def _user_code_contents(
    model: Mapping[str, Any], measure: str, plugins: Sequence[str]
) -> dict[str, str]:
    """The hashes of the code of a user's components, measure and plugin files."""
    definitions: dict[str, Any] = {}  # classes and functions
    for name in listed_components(model):
        if name in REGISTERED:
            definitions[f"component {name}"] = REGISTERED[name]
    if measure in OWN_MEASURES:
        definitions[f"measure {measure}"] = OWN_MEASURES[measure]
    contents = {}
    for key, definition in definitions.items():
        if not is_ours(definition):
            contents[key] = digest_of(code_digest(definition).hex())
    plugin_digests = [files_digest(plugin) for plugin in plugins]
    file_digests = [digest for digest in plugin_digests if digest]  # a module's name has none
    if file_digests:
        contents["plugins"] = digest_of(file_digests)
    return contents


def other_contents(
    data: DataConfig, model: Mapping[str, Any], measure: str, plugins: Sequence[str]
) -> dict[str, str]:
    """The hashes of all that `file_contents` leaves out, by key."""
    contents = _data_set_contents(data)
    contents |= pretrained_contents(model)
    contents |= _user_code_contents(model, measure, plugins)
    return contents
