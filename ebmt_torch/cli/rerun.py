"""`ebmt train rerun=RUN`: a run's own config as the starting point of another."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore

from ebmt_torch.cli.arguments import DATA_FILES
from ebmt_torch.errors import EbmtError
from ebmt_torch.experiments.records import CONFIG, RunRecord
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.settings import Settings, merged
from ebmt_torch.systems.registry import model_defaults

logger = logging.getLogger(__name__)

# A run's folder may come from anybody, so it never says which code to run or where to write.
NOT_REPEATED = "checkpoint", "overwrite", "rerun", "plugins", "trackers", "cache_dir"


def _saved_settings(folder: Path) -> Settings:
    """With the data where the run found it, if it is still there."""
    try:
        settings: Any = yaml.safe_load("\n".join(read_lines(folder / CONFIG, "utf-8")))
        model, data = settings["model"], settings["data"]
        settings["model"] = merged(model_defaults(model["name"]), model)
    except (yaml.YAMLError, TypeError, KeyError):
        raise EbmtError(f"{folder / CONFIG} is not the config of a run") from None
    if (record := RunRecord.of(folder)) and record.facts["directory"] != os.getcwd():
        paths = {key: Path(record.facts["directory"], data.get(key) or "") for key in DATA_FILES}
        data |= {key: str(path) for key, path in paths.items() if data.get(key) and path.exists()}
    return {key: value for key, value in settings.items() if key not in NOT_REPEATED}


def with_saved_run(arguments: list[str]) -> list[str]:
    """Further arguments for Hydra, which put the named run's config under the user's keys."""
    if not (named := [x for x in arguments if x.startswith("rerun=") and x != "rerun=null"]):
        return []
    settings = _saved_settings(Path(named[-1].removeprefix("rerun=").strip("'\"")).expanduser())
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
    old = record.facts
    for key in (
        x for x in old["files"] | facts["files"] if old["files"].get(x) != facts["files"].get(x)
    ):
        logger.warning("%s differs from that of %s", key, folder)
    before, now = ({k: x[k] for k in ("version", "commit")} | x["libraries"] for x in (old, facts))
    for key in (x for x in before if before[x] != now.get(x)):
        logger.warning("%s had %s %s, and this run has %s", folder, key, before[key], now.get(key))
