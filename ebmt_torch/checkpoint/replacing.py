"""Training into a folder that already holds a model, without losing anybody's work."""

import logging
from pathlib import Path

from ebmt_torch.checkpoint.folder import MANIFEST, DamagedError, read, save, writing
from ebmt_torch.components.writer import Writer
from ebmt_torch.errors import EbmtError
from ebmt_torch.retrieval.stored import Memory
from ebmt_torch.systems.additions import add_pairs
from ebmt_torch.systems.registry import PREDICTORS, System
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.language_codes import pairs_agree

logger = logging.getLogger(__name__)


def _kind(name: str) -> str:
    return f"model={name}" if name in PREDICTORS else "a translator"


def require_same_task(folder: Path, name: str, languages: tuple[str, str] | None = None) -> None:
    """A model may only give way to one of its own kind and languages."""
    try:
        manifest = read(folder)[0]
    except DamagedError:  # or not there
        return
    kind, own = _kind(manifest["model"]["name"]), manifest["text"]
    codes = own["source"]["code"], own["target"]["code"]
    if kind != _kind(name) or not pairs_agree(codes, languages or codes):
        raise EbmtError(
            f"{folder} holds another model: {kind}, from {codes[0]} to {codes[1]}; choose another "
            "folder, or give overwrite=true"
        )


def _keep_additions(model: Translator, folder: Path) -> None:
    """Only the old model's text is read, so its components need not be at hand."""
    try:
        state = read(folder)[1]
    except DamagedError:
        logger.warning("%s was damaged, so any pairs that were added to it are lost", folder)
        return
    memory, writer, prefix = Memory(), Writer(), "foundation.memory."
    own = {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}
    memory.load_state_dict(own, assign=True)
    writer.set_extra_state(state["foundation.writer._extra_state"])
    if pairs := memory.pairs(len(memory.sources.rows) + writer.held_out):
        sources, targets = zip(*pairs, strict=True)
        entries = writer.entries.behind(set(sources), model.foundation.source_language.clean)
        add_pairs(model.engine, sources, targets, entries)
        logger.info("Kept the %d pairs that had been added to %s", len(pairs), folder)


def save_retrained(model: System, folder: Path) -> None:
    """With the pairs that were added to the folder's model, even while this one was trained."""
    with writing(folder):
        if isinstance(model, Translator) and (folder / MANIFEST).is_file():
            _keep_additions(model, folder)
        save(model, folder)
