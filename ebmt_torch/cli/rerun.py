"""`ebmt train rerun=RUN`: a run's own config as the starting point of another.

The run's config.yaml is handed to Hydra as one more config, which the command line overrides.
"""

import logging
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore

from ebmt_torch.errors import EbmtError
from ebmt_torch.experiments.identity import Identity
from ebmt_torch.experiments.records import CONFIG, RunRecord
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.settings import Settings, as_typed, flattened, merged, nested
from ebmt_torch.systems.registry import model_defaults

logger = logging.getLogger(__name__)

# A run's folder may come from anybody, so it never says which code to run or where to write.
NOT_REPEATED = ("checkpoint", "overwrite", "rerun", "plugins", "trackers", "cache_dir")


def _pinned_inputs(record: RunRecord, settings: Settings, typed_keys: Container[str]) -> Settings:
    """The settings that name a run's files where they are now, and the commits of its networks.

    A key that the user has edited in its config.yaml, or has typed, is left alone.
    """
    saved = flattened(settings)
    changes = {}
    for key, content in record.identity.contents.items():
        if key in typed_keys or key not in saved:
            continue
        is_edited = saved[key] != as_typed(record.settings.get(key))
        if is_edited:
            continue
        if key in record.facts["files"]:
            changes[key] = record.located(key)
        elif f"{key}_revision" in saved and saved[key] != "auto":
            changes[f"{key}_revision"] = content  # that of a network is its commit
    return nested(as_typed(changes))


def _saved_settings(folder: Path, typed_keys: Container[str]) -> Settings:
    """The settings to repeat from the run in a folder. `typed_keys` are on the command line."""
    try:
        text = "\n".join(read_lines(folder / CONFIG, "utf-8"))
        settings: Any = yaml.safe_load(text)
        model = settings["model"]
        settings["model"] = merged(model_defaults(model["name"]), model)
    except (yaml.YAMLError, TypeError, KeyError):
        raise EbmtError(f"{folder / CONFIG} is not the config of a run") from None
    record = RunRecord.of(folder)
    if record:
        settings = merged(settings, _pinned_inputs(record, settings, typed_keys))
    return {key: value for key, value in settings.items() if key not in NOT_REPEATED}


def with_saved_run(arguments: list[str]) -> list[str]:
    """Further arguments for Hydra, which put the named run's config under the user's keys."""
    reruns = [x for x in arguments if x.startswith("rerun=") and x != "rerun=null"]
    if not reruns:
        return []
    name = reruns[-1].removeprefix("rerun=").strip("'\"")
    typed_keys = [argument.partition("=")[0] for argument in arguments]
    settings = _saved_settings(Path(name).expanduser(), typed_keys)
    chooses_model = any(argument.startswith(("model=", "experiment=")) for argument in arguments)
    if chooses_model:
        del settings["model"]
    ConfigStore.instance().store(group="saved", name="run", node=settings, package="_global_")
    if chooses_model:
        return ["+saved=run"]
    return ["+saved=run", "~model"]  # the second takes Hydra's default model away


def say_what_differs(folder: Path, facts: Mapping[str, Any]) -> None:
    """Warn of each input, code and library in which a new run with these `facts` differs."""
    record = RunRecord.of(folder)
    if record is None:
        logger.warning("%s has no record of its data and version to compare with", folder)
        return
    before = record.identity
    now = Identity.of(facts)
    for key in before.contents | now.contents:
        if before.contents.get(key) != now.contents.get(key):
            logger.warning("%s differs from that of %s", key, folder)
    for key, value in record.facts.get("platform", {}).items():
        if value != now.names.get(key):
            logger.warning("%s had %s %s, and this has %s", folder, key, value, now.names.get(key))
