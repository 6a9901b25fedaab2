"""A checkpoint's model card: the README that the Hugging Face hub shows for it."""

import hashlib
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from ebmt_torch.io.writing import atomic_write_text
from ebmt_torch.systems.registry import System
from ebmt_torch.systems.translator import Translator

logger = logging.getLogger(__name__)

CARD = "README.md"
_SEAL = "\n<!-- ebmt-torch rewrites this card until it is edited: "  # its checksum follows


def _sealed(text: str) -> str:
    return f"{text}{_SEAL}{hashlib.sha256(text.encode()).hexdigest()[:16]} -->\n"


def _is_ours_and_unedited(path: Path) -> bool:
    text = path.read_bytes().decode(errors="replace")
    return text == _sealed(text.rpartition(_SEAL)[0])


def _as_yaml(data: Mapping[str, Any]) -> str:
    """In a block, where no name of a user's can be taken for markup."""
    text = yaml.safe_dump(dict(data), sort_keys=False, allow_unicode=True, width=100)
    return "".join(f"    {line}\n" for line in text.splitlines())


def _sections(model: System, manifest: Mapping[str, Any]) -> Iterator[str]:
    source = model.text.source.tag
    target = model.text.target.tag
    is_translator = isinstance(model, Translator)
    languages = f", from `{source}` to `{target}`" if is_translator else ""
    yield f"# ebmt-torch, `model={model.config.name}`{languages}\n"
    call = "translate" if is_translator else "predict"
    yield f'```python\nebmt_torch.load("FOLDER or OWNER/NAME").{call}(lines)\n```\n'
    training = manifest.get("training", {})
    yield "## Data\n"
    if isinstance(model, Translator):
        memory = model.foundation.memory
        added = len(memory.sources) - model.foundation.first_added
        yield (
            f"The checkpoint holds its {len(memory.sources):,} pairs as text, so the terms of that "
            f"corpus apply to it. {added:,} of them were added after training.\n"
        )
    yield _as_yaml(training["data"]) if training.get("data") else "The files were not recorded.\n"
    if training.get("scores"):
        yield "## Scores\n\nThese are from the end of training.\n"
        yield _as_yaml(training["scores"])
    yield "## Config\n"
    yield _as_yaml({"model": manifest["model"]})


def write_card(model: System, manifest: Mapping[str, Any], folder: Path) -> None:
    """A README that somebody else has written or edited stays as it is."""
    from huggingface_hub import ModelCardData

    path = folder / CARD
    if path.exists() and not (path.is_file() and _is_ours_and_unedited(path)):
        return
    codes = {model.text.source.code, model.text.target.code} - {"und"}
    data = ModelCardData(
        language=sorted(codes) or None,
        library_name="ebmt-torch",
        pipeline_tag="translation" if isinstance(model, Translator) else None,
    )
    text = "\n".join([f"---\n{data.to_yaml()}\n---\n", *_sections(model, manifest)])
    with atomic_write_text(path) as stream:
        stream.write(_sealed(text))
