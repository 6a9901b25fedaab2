"""Checkpoints: a folder with `checkpoint.json` and the safetensors file that it names.

The JSON file is the *manifest*. It has the settings, the features' weights, and the checksum of the
tensors, which is also in their file's name. So new tensors never overwrite the old ones, and a save
takes effect in one step, when the new manifest is renamed into place.

A `System` is a `Translator`, or a model such as a tagger that does not translate. A translator
scores a translation by a weighted sum of named *features*, and keeps its sentence pairs as text in
`foundation.memory`. A user may add pairs to it after training.

Two programs may use one folder. So a model remembers a `Stamp` of each folder that it reads or
writes. By comparing stamps, `save` in `replacing.py` sees whether somebody has saved there since.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from safetensors import SafetensorError
from torch import Tensor

from ebmt_torch.checkpoint.card import write_card
from ebmt_torch.checkpoint.format_1 import from_format_1, keep_starred_words, rehash_old_tables
from ebmt_torch.checkpoint.format_2 import complete_scratch_network
from ebmt_torch.checkpoint.weights import join_weights, split_weights
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import file_checksum
from ebmt_torch.io.hub import local_folder
from ebmt_torch.io.settings import checked, plain
from ebmt_torch.io.tensors import map_state, state_checksum, write_state
from ebmt_torch.io.writing import atomic_write, atomic_write_text, remove_drafts
from ebmt_torch.ops.devices import choose_device, is_out_of_memory, room_on
from ebmt_torch.systems.registry import System, build, model_config, model_settings
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.bitext import TextConfig

FORMAT_VERSION = 2  # raise it, with a migration, when a released component's tensors change
MANIFEST = "checkpoint.json"
_TENSOR_FILE = re.compile(r"tensors-[0-9a-f]{16}\.safetensors")  # such as tensors-942c….safetensors
# What reading a corrupt checkpoint can raise.
_DAMAGE = (
    AttributeError,
    FileNotFoundError,
    KeyError,
    RuntimeError,
    SafetensorError,
    TypeError,
    ValueError,
)


class DamagedError(EbmtError):
    """A checkpoint's files are missing, or are not those that were saved."""


@dataclass(frozen=True)
class Stamp:
    """Two hashes that tell one saved state of a checkpoint from another."""

    model: str  # covers the settings, weights and training facts; adding pairs does not change it
    tensors: str  # the checksum of the tensor file


@dataclass(frozen=True)
class Visit:
    """The state of a folder when a model last read or wrote it. `save` looks for changes since."""

    stamp: Stamp | None
    pairs: int  # how many sentence pairs the model had stored at that time


def stamp_of(folder: Path) -> Stamp | None:
    """The stamp of a checkpoint, or None if it has no manifest that can be read."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        model = json.dumps([manifest["config_sha256"], manifest.get("training")])
        tensors = manifest.get("xxh3_128") or manifest["sha256"]  # format 1 has the latter
    except (OSError, *_DAMAGE):
        return None
    return Stamp(hashlib.sha256(model.encode()).hexdigest(), tensors)


def visits_of(model: System) -> dict[Path, Visit]:
    """The model's last visit to each folder, kept in an attribute that is made on first use."""
    visits: dict[Path, Visit] = vars(model).setdefault("visits", {})
    return visits


def _note_visit(model: System, folder: Path, stamp: Stamp | None) -> None:
    pairs = len(model.foundation.memory.sources) if isinstance(model, Translator) else 0
    visits_of(model)[folder.resolve()] = Visit(stamp, pairs)


def _tensor_files(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if _TENSOR_FILE.fullmatch(path.name)]


def own_files(folder: Path) -> list[Path]:
    """The files that a checkpoint in this folder consists of."""
    return [folder / MANIFEST, *_tensor_files(folder)]


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Hold the sole right to write a checkpoint. A thread that has it may take it again."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.resolve() / ".lock", is_singleton=True):
        yield


def require_no_foreign(path: Path, marker: str) -> None:
    """Refuse to replace another program's file, which is one that lacks the text `marker`."""
    if not path.is_file():
        return
    data = path.read_bytes()
    if data and marker.encode() not in data:
        raise EbmtError(f"{path} is not a file of ebmt's, and would be lost; choose another folder")


def require_no_foreign_manifest(folder: Path) -> None:
    if not _tensor_files(folder):  # beside our tensor file, even a damaged manifest is ours
        require_no_foreign(folder / MANIFEST, "format_version")


def _tensor_file_name(checksum: str) -> str:
    name = f"tensors-{checksum[:16]}.safetensors"
    if not _TENSOR_FILE.fullmatch(name):
        raise ValueError("the checksum is not hexadecimal")
    return name


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    parts = [manifest[key] for key in ("model", "text", "weights") if key in manifest]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def write_checkpoint(model: System, folder: Path) -> None:
    """Write a checkpoint. The old one stands until the new manifest is renamed into place."""
    state, weights = split_weights(model)  # features' weights go into the JSON, by name
    checksum = write_state(state, None)  # a dry run, as the file is named by its checksum
    manifest = {
        "format_version": FORMAT_VERSION,
        "xxh3_128": checksum,
        "model": model_settings(model.config),
        "text": plain(model.text),
        "weights": weights,
    }
    training = getattr(model, "training_facts", None)
    if training:
        manifest["training"] = training
    manifest["config_sha256"] = _manifest_checksum(manifest)
    require_no_foreign_manifest(folder)
    with writing(folder):
        remove_drafts(folder / MANIFEST)  # the temporary files of saves that were killed
        tensor_file = folder / _tensor_file_name(checksum)
        with atomic_write(tensor_file, part_of=folder / MANIFEST) as stream:
            write_state(state, stream)
        with atomic_write_text(folder / MANIFEST) as text:
            json.dump(manifest, text, indent=2)
        for path in _tensor_files(folder):
            if path != tensor_file:
                with suppress(PermissionError):  # Windows, while the file is mapped
                    path.unlink()
        _note_visit(model, folder, stamp_of(folder))
        write_card(model, manifest, folder)


def _read(folder: Path, text: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    """Check this text of a manifest and the tensors that it names, and migrate them."""
    manifest = json.loads(text)
    if manifest["format_version"] > FORMAT_VERSION:
        raise EbmtError(
            f"{folder} has checkpoint format {manifest['format_version']}, but this release "
            f"reads up to {FORMAT_VERSION}; upgrade ebmt-torch"
        )
    is_format_1 = manifest["format_version"] == 1
    checksum = manifest["sha256" if is_format_1 else "xxh3_128"]
    path = folder / _tensor_file_name(checksum)
    actual_checksum = file_checksum(path) if is_format_1 else state_checksum(path)
    if actual_checksum != checksum:
        raise ValueError("the tensors do not match their checksum")
    if _manifest_checksum(manifest) != manifest["config_sha256"]:
        raise ValueError("the config does not match its checksum")
    state = map_state(path)
    if is_format_1:
        return from_format_1(manifest, state)
    complete_scratch_network(state)
    return manifest, state


def read(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The manifest and tensors in today's format. It takes no lock, so read-only folders work."""
    message = f"{folder} is damaged ({{cause}}); restore it or train again"
    with _reported_as(message, *_DAMAGE, error_class=DamagedError):
        while True:
            text = (folder / MANIFEST).read_bytes()
            try:
                return _read(folder, text)
            except _DAMAGE:
                # A writer may have removed the tensors that the manifest named a moment ago.
                if (folder / MANIFEST).read_bytes() == text:
                    raise


def _one_line(error: Exception) -> str:
    description = f"{type(error).__name__}: {error}"
    return " ".join(description.split())[:300]


@contextmanager
def _reported_as(
    message: str, *kinds: type[Exception], error_class: type[EbmtError] = EbmtError
) -> Iterator[None]:
    """Turn errors of these kinds into the `message`, with the error in place of `{cause}`.

    Our own errors pass through, and so does running out of memory.
    """
    try:
        yield
    except kinds as error:
        if isinstance(error, EbmtError) or is_out_of_memory(error):
            raise
        raise error_class(message.replace("{cause}", _one_line(error))) from None


def load(folder: str | Path, device: str | torch.device = "auto") -> System:
    """Open a checkpoint as an `nn.Module`, from a folder or by its id on the Hugging Face hub.

    No code from the checkpoint is ever run. The model comes in evaluation mode. The sentence below
    means "The book that I bought yesterday is very interesting", and its clause gets brackets.

    >>> import tempfile, ebmt_torch
    >>> with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    ...     ebmt_torch.save(ebmt_torch.pretrained("clauses"), folder)
    ...     ebmt_torch.load(folder, device="cpu").predict(["我昨天买的书很有意思。"])
    ['[我昨天买的书]很有意思。']
    """
    device = choose_device(device)
    folder = local_folder(folder, [MANIFEST, "tensors-*.safetensors"])
    if not (folder / MANIFEST).is_file():
        raise EbmtError(
            f"{folder} is not a checkpoint: it has no {MANIFEST}; run `ebmt train` first"
        )
    stamp = stamp_of(folder)  # first, so that a change while it is read counts as a later one
    manifest, state = read(folder)
    with _reported_as(f"{folder} has invalid settings ({{cause}}); train again", *_DAMAGE):
        settings = manifest["model"]
        text = checked(TextConfig, manifest["text"], "text.")
    with room_on(device):
        model = build(model_config(settings), text, device)
        state = {name: x.to(device) if isinstance(x, Tensor) else x for name, x in state.items()}
    misfit = f"{folder} does not fit its components' code ({{cause}}); train again"
    with _reported_as(misfit, RuntimeError):
        state = join_weights(model, state, manifest["weights"])
        model.load_state_dict(state, assign=True)
    rehash_old_tables(model)
    keep_starred_words(model)
    vars(model)["training_facts"] = manifest.get("training")  # kept for the next save
    _note_visit(model, folder, stamp)
    return model.eval()
