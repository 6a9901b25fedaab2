"""Saving into a folder that already holds a model, without losing anybody's work.

Three things could be lost: a model for another task, a network that took long to train, and the
pairs that were added to the folder's model. The first two are refused, and the pairs are carried
over into the new model.

A user *adds* sentence pairs to a trained translator, which appends them to its `Memory`, the table
of all its pairs as text. A `Visit` records how the folder stood when this model last read or wrote
it: the number of pairs, and a *stamp* of hashes. Adding pairs changes the stamp's `tensors`, but
not its `model`.

Say that A and B both load a model with 100 pairs. B adds 2 and saves. When A saves, it finds that
only `tensors` has changed, so it first adds the folder's pairs from row 100 on to its own. Had B
saved a retrained model, `model` would have changed too, and A's save would be refused.
"""

import logging
from collections.abc import Container, Mapping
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
from ebmt_torch.checkpoint.weights import state_under
from ebmt_torch.components.writer import Writer
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.settings import flattened
from ebmt_torch.retrieval.stored import Memory
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.systems.registry import PREDICTORS, System, model_settings
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.language_codes import pairs_agree

logger = logging.getLogger(__name__)

# A setting whose key starts with one of these changes what a trained network learns.
_NETWORK_SETTINGS = ("finetune.", "scratch.", "network_features", "network_examples")


def _kind(name: str) -> str:
    return f"model={name}" if name in PREDICTORS else "a translator"


def _is_same_network(old: str, new: str) -> bool:
    """Whether two values of the setting `network` stand for the same one."""
    new_as_path = str(Path(new).expanduser().resolve())
    if old in (new, new_as_path):
        return True
    return new == "auto" and old != "scratch"


def _drops_network(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether the old settings trained a network that the new ones would not train again."""
    finetune = old.get("finetune", {})
    was_trained = any(finetune.get(budget) for budget in ("steps", "epochs", "minutes"))
    if not was_trained:
        return False
    if "network" not in new or not _is_same_network(old["network"], new["network"]):
        return True
    before = flattened(old)
    after = flattened(new)
    keys = [key for key in before if key in after and key.startswith(_NETWORK_SETTINGS)]
    return any(before[key] != after[key] for key in keys)


def require_same_task(folder: Path, config: Any, languages: tuple[str, str] | None = None) -> None:
    """Refuse to replace a model of another kind or other languages, or to drop its network."""
    try:
        manifest, _ = read(folder)
    except DamagedError:  # or not there
        return
    kind = _kind(manifest["model"]["name"])
    source = manifest["text"]["source"]["code"]
    target = manifest["text"]["target"]["code"]
    has_same_languages = not languages or pairs_agree((source, target), languages)
    if kind != _kind(config.name) or not has_same_languages:
        raise EbmtError(
            f"{folder} holds another model: {kind}, from {source} to {target}; choose another "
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
        _, state = read(folder)
    except DamagedError:
        logger.warning("%s was damaged, so any pairs that were added to it are lost", folder)
        return 0
    memory = Memory()
    memory.load_state_dict(state_under("foundation.memory.", state), assign=True)
    writer = Writer()  # it has the entries of PO files and the like that the pairs came from
    writer.set_extra_state(state["foundation.writer._extra_state"])
    if start is None:  # the added pairs follow the trained ones and those held out for tuning
        start = len(memory.sources.rows) + writer.held_out
    added = memory.pairs(start)
    pairs = [(source, target) for source, target in added if source not in newer]
    if pairs:
        sources = [source for source, _ in pairs]
        targets = [target for _, target in pairs]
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
        added = _keep_additions(model, folder, visit.pairs, newer)
        if added > 0:
            return
    raise EbmtError(
        f"another model has been saved in {folder} since this one was read from it or saved there; "
        "choose another folder, or give overwrite=True"
    )


def save(model: System, folder: str | Path, overwrite: bool = False) -> None:
    """Write a checkpoint, in place of any that is there.

    If the model came from this folder, it first learns the pairs that have been added there since.
    If another model has been saved there since, that is an error. `overwrite` skips both steps.

    >>> import os, tempfile, ebmt_torch
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ebmt_torch.save(ebmt_torch.pretrained("clauses"), folder)
    ...     "checkpoint.json" in os.listdir(folder)
    True
    """
    folder = Path(folder).expanduser()
    require_no_foreign_manifest(folder)
    with writing(folder):
        visit = visits_of(model).get(folder.resolve())
        if visit is not None and not overwrite:
            _catch_up(model, folder, visit)
        if isinstance(model, Translator):
            with model.lock.reading():  # so that no thread adds pairs meanwhile
                write_checkpoint(model, folder)
        else:
            write_checkpoint(model, folder)


def save_retrained(model: System, folder: Path) -> None:
    """Save a new model with the pairs that were added to the old one, even during its training."""
    with writing(folder):
        if isinstance(model, Translator) and (folder / MANIFEST).is_file():
            _keep_additions(model, folder)
        write_checkpoint(model, folder)
