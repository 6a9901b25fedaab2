"""A checkpoint's model card: the README that the Hugging Face hub shows for it.

The card ends in a *seal*, a comment with the checksum of its text. If the seal no longer fits,
somebody has edited the card, and it is not written again.

A `System` is a `Translator`, or a model such as a tagger that does not translate. The `manifest` is
the content of `checkpoint.json`: the model's settings, and any data and scores of its training. A
translator keeps all its sentence pairs as text in `foundation.memory`.
"""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from ebmt_torch.io.writing import atomic_write_text
from ebmt_torch.systems.registry import System
from ebmt_torch.systems.translator import Translator

_CARD = "README.md"
_SEAL = "\n<!-- ebmt-torch rewrites this card until it is edited: "  # its checksum follows


def _sealed(text: str) -> str:
    checksum = hashlib.sha256(text.encode()).hexdigest()[:16]
    return f"{text}{_SEAL}{checksum} -->\n"


def _is_ours_and_unedited(path: Path) -> bool:
    if not path.is_file():
        return False
    text = path.read_bytes().decode(errors="replace")
    before_seal, _, _ = text.rpartition(_SEAL)
    return text == _sealed(before_seal)


def _as_yaml(data: Mapping[str, Any]) -> str:
    """The data as an indented code block, so that no name in it is read as Markdown."""
    text = yaml.safe_dump(dict(data), sort_keys=False, allow_unicode=True, width=100)
    return "".join(f"    {line}\n" for line in text.splitlines())


def _sections(model: System, manifest: Mapping[str, Any]) -> Iterator[str]:
    """The headings and paragraphs of the card, in Markdown."""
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
        pairs = len(model.foundation.memory.sources)
        added = pairs - model.foundation.first_added
        yield (
            f"The checkpoint holds its {pairs:,} pairs as text, so the terms of that "
            f"corpus apply to it. {added:,} of them were added after training.\n"
        )
    if training.get("data"):
        yield _as_yaml(training["data"])
    else:
        yield "The files were not recorded.\n"
    if training.get("scores"):
        yield "## Scores\n\nThese are from the end of training.\n"
        yield _as_yaml(training["scores"])
    yield "## Config\n"
    yield _as_yaml({"model": manifest["model"]})


def write_card(model: System, manifest: Mapping[str, Any], folder: Path) -> None:
    """Write the card, unless the folder has a README that somebody else has written or edited."""
    from huggingface_hub import ModelCardData

    path = folder / _CARD
    if path.exists() and not _is_ours_and_unedited(path):
        return
    codes = {model.text.source.code, model.text.target.code} - {"und"}
    data = ModelCardData(
        language=sorted(codes) if codes else None,
        library_name="ebmt-torch",
        pipeline_tag="translation" if isinstance(model, Translator) else None,
    )
    header = f"---\n{data.to_yaml()}\n---\n"
    text = "\n".join([header, *_sections(model, manifest)])
    with atomic_write_text(path) as stream:
        stream.write(_sealed(text))
