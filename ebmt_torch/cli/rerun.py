"""`ebmt train rerun=RUN`: a run's own config as the starting point of another."""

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
NOT_REPEATED = "checkpoint", "overwrite", "rerun", "plugins", "trackers", "cache_dir"


def _pinned_inputs(record: RunRecord, settings: Settings, typed: Container[str]) -> Settings:
    """Its files where they are now, and the commits of its networks.

    What the user has edited in its config, or has typed, stays.
    """
    saved = flattened(settings)
    changes = {}
    for key, digest in record.identity.contents.items():
        if key in typed or key not in saved or saved[key] != as_typed(record.settings.get(key)):
            continue
        if key in record.facts["files"]:
            changes[key] = record.located(key)
        elif f"{key}_revision" in saved and saved[key] != "auto":
            changes[f"{key}_revision"] = digest
    return nested(as_typed(changes))


def _saved_settings(folder: Path, typed: Container[str]) -> Settings:
    """`typed` has the keys of the command line."""
    try:
        settings: Any = yaml.safe_load("\n".join(read_lines(folder / CONFIG, "utf-8")))
        model = settings["model"]
        settings["model"] = merged(model_defaults(model["name"]), model)
    except (yaml.YAMLError, TypeError, KeyError):
        raise EbmtError(f"{folder / CONFIG} is not the config of a run") from None
    if record := RunRecord.of(folder):
        settings = merged(settings, _pinned_inputs(record, settings, typed))
    return {key: value for key, value in settings.items() if key not in NOT_REPEATED}


def with_saved_run(arguments: list[str]) -> list[str]:
    """Further arguments for Hydra, which put the named run's config under the user's keys."""
    if not (named := [x for x in arguments if x.startswith("rerun=") and x != "rerun=null"]):
        return []
    folder = Path(named[-1].removeprefix("rerun=").strip("'\"")).expanduser()
    settings = _saved_settings(folder, [x.partition("=")[0] for x in arguments])
    has_model = any(x.startswith(("model=", "experiment=")) for x in arguments)
    if has_model:
        del settings["model"]
    ConfigStore.instance().store(group="saved", name="run", node=settings, package="_global_")
    return ["+saved=run"] + ["~model"] * (not has_model)


def say_what_differs(folder: Path, facts: Mapping[str, Any]) -> None:
    """`facts` are those of the new run."""
    if (record := RunRecord.of(folder)) is None:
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
