"""Saving into a folder that already holds a model, without losing anybody's work."""

import logging
from collections.abc import Container, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ebmt_torch.checkpoint.folder import (
    MANIFEST,
    DamagedError,
    Visit,
    read,
    require_no_foreign_manifest,
    stamp_of,
    visits_of,
    write_checkpoint,
    writing,
)
from ebmt_torch.components.writer import Writer
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.settings import flattened
from ebmt_torch.retrieval.stored import Memory
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.systems.registry import PREDICTORS, System, model_settings
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.language_codes import pairs_agree

logger = logging.getLogger(__name__)

_OF_A_NETWORK = "finetune.", "scratch.", "network_features", "network_examples"  # settings


def _kind(name: str) -> str:
    return f"model={name}" if name in PREDICTORS else "a translator"


def _drops_network(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether the old settings trained a network that the new ones would not train again."""
    if not any(old.get("finetune", {}).get(budget) for budget in ("steps", "epochs", "minutes")):
        return False
    if "network" not in new:
        return True
    names = new["network"], str(Path(new["network"]).expanduser().resolve())
    if old["network"] not in names and (new["network"] != "auto" or old["network"] == "scratch"):
        return True
    before = flattened(old)
    after = flattened(new)
    keys = (key for key in before.keys() & after.keys() if key.startswith(_OF_A_NETWORK))
    return any(before[key] != after[key] for key in keys)


def require_same_task(folder: Path, config: Any, languages: tuple[str, str] | None = None) -> None:
    """A model may only give way to one of its own kind and languages, and with its network."""
    try:
        manifest = read(folder)[0]
    except DamagedError:  # or not there
        return
    kind = _kind(manifest["model"]["name"])
    own = manifest["text"]
    codes = own["source"]["code"], own["target"]["code"]
    if kind != _kind(config.name) or not pairs_agree(codes, languages or codes):
        raise EbmtError(
            f"{folder} holds another model: {kind}, from {codes[0]} to {codes[1]}; choose another "
            "folder, or give overwrite=true"
        )
    if _drops_network(manifest["model"], model_settings(config)):
        raise EbmtError(
            f"{folder} holds a trained network, which these settings would not train again; choose "
            "another folder, or give overwrite=true"
        )


def _keep_additions(
    model: Translator, folder: Path, start: int | None = None, newer: Container[str] = ()
) -> int:
    """Give the model the folder's added pairs, or those from the row `start` on, and count them.

    Only the folder's text is read, so its components need not be at hand. The sources in `newer`
    keep the model's own translation.
    """
    try:
        state = read(folder)[1]
    except DamagedError:
        logger.warning("%s was damaged, so any pairs that were added to it are lost", folder)
        return 0
    memory = Memory()
    writer = Writer()
    prefix = "foundation.memory."
    own = {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}
    memory.load_state_dict(own, assign=True)
    writer.set_extra_state(state["foundation.writer._extra_state"])
    added = memory.pairs(len(memory.sources.rows) + writer.held_out if start is None else start)
    if pairs := [pair for pair in added if pair[0] not in newer]:
        sources, targets = zip(*pairs, strict=True)
        entries = writer.entries.behind(set(sources), model.foundation.source_language.clean)
        with model.lock.writing():
            add_pairs(model.engine, sources, targets, entries)
        logger.info("Kept the %d pairs that had been added to %s", len(pairs), folder)
    return len(added)


def _catch_up(model: System, folder: Path, visit: Visit) -> None:
    """Take in the pairs that the folder has got since the visit. Refuse any other change."""
    stamp = stamp_of(folder)
    if stamp is None or visit.stamp is None or stamp == visit.stamp:
        return
    if isinstance(model, Translator) and stamp.model == visit.stamp.model:
        newer = {source for source, _ in model.foundation.memory.pairs(visit.pairs)}
        if _keep_additions(model, folder, visit.pairs, newer):
            return
    raise EbmtError(
        f"another model has been saved in {folder} since this one was read from it or saved there; "
        "choose another folder, or give overwrite=True"
    )


def save(model: System, folder: str | Path, overwrite: bool = False) -> None:
    """Write a checkpoint, in place of any that is there.

    If the model came from this folder, it first learns the pairs that have been added there since.
    """
    folder = Path(folder).expanduser()
    require_no_foreign_manifest(folder)
    with writing(folder):
        if not overwrite and (visit := visits_of(model).get(folder.resolve())):
            _catch_up(model, folder, visit)
        with model.lock.reading() if isinstance(model, Translator) else nullcontext():
            write_checkpoint(model, folder)


def save_retrained(model: System, folder: Path) -> None:
    """With the pairs that were added to the folder's model, even while this one was trained."""
    with writing(folder):
        if isinstance(model, Translator) and (folder / MANIFEST).is_file():
            _keep_additions(model, folder)
        write_checkpoint(model, folder)
