"""Checkpoints: a folder with `checkpoint.json` and the safetensors file that it names."""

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
from ebmt_torch.checkpoint.format_1 import from_format_1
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
_TENSOR_FILE = re.compile(r"tensors-[0-9a-f]{16}\.safetensors")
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
    """What tells one state of a checkpoint from another."""

    model: str  # a hash of its settings, its weights and its training; adding pairs keeps it
    tensors: str  # their checksum


@dataclass(frozen=True)
class Visit:
    """A folder as a model last read or wrote it."""

    stamp: Stamp | None
    pairs: int  # in its memory


def stamp_of(folder: Path) -> Stamp | None:
    """None if it has no manifest that can be read."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        model = json.dumps([manifest["config_sha256"], manifest.get("training")])
        tensors = manifest.get("xxh3_128") or manifest["sha256"]
    except (OSError, *_DAMAGE):
        return None
    return Stamp(hashlib.sha256(model.encode()).hexdigest(), tensors)


def visits_of(model: System) -> dict[Path, Visit]:
    visits: dict[Path, Visit] = vars(model).setdefault("visits", {})
    return visits


def _note_visit(model: System, folder: Path, stamp: Stamp | None) -> None:
    pairs = len(model.foundation.memory.sources) if isinstance(model, Translator) else 0
    visits_of(model)[folder.resolve()] = Visit(stamp, pairs)


def own_files(folder: Path) -> list[Path]:
    return [folder / MANIFEST, *(x for x in folder.glob("*") if _TENSOR_FILE.fullmatch(x.name))]


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """The sole right to write a checkpoint. A thread that has it may take it again."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.resolve() / ".lock", is_singleton=True):
        yield


def require_no_foreign(path: Path, marker: str) -> None:
    """Refuse to replace another program's file. All of ours of that name hold the `marker`."""
    if path.is_file() and (data := path.read_bytes()) and marker.encode() not in data:
        raise EbmtError(f"{path} is not a file of ebmt's, and would be lost; choose another folder")


def require_no_foreign_manifest(folder: Path) -> None:
    if not own_files(folder)[1:]:  # beside our tensor file, even a damaged manifest is ours
        require_no_foreign(folder / MANIFEST, "format_version")


def _tensor_file(checksum: str) -> str:
    name = f"tensors-{checksum[:16]}.safetensors"
    if not _TENSOR_FILE.fullmatch(name):
        raise ValueError("the checksum is not hexadecimal")
    return name


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    parts = [manifest[key] for key in ("model", "text", "weights") if key in manifest]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def write_checkpoint(model: System, folder: Path) -> None:
    """Until the last step, the rename of the manifest, the old checkpoint stands."""
    state, weights = split_weights(model)  # features' weights go into the JSON, by name
    checksum = write_state(state, None)  # a dry run, as the file is named by its checksum
    manifest = {
        "format_version": FORMAT_VERSION,
        "xxh3_128": checksum,
        "model": model_settings(model.config),
        "text": plain(model.text),
        "weights": weights,
    }
    if training := getattr(model, "training_facts", None):
        manifest["training"] = training
    manifest["config_sha256"] = _manifest_checksum(manifest)
    require_no_foreign_manifest(folder)
    with writing(folder):
        remove_drafts(folder / MANIFEST)  # the temporary files of saves that were killed
        with atomic_write(folder / _tensor_file(checksum), part_of=folder / MANIFEST) as stream:
            write_state(state, stream)
        with atomic_write_text(folder / MANIFEST) as text:
            json.dump(manifest, text, indent=2)
        for path in folder.iterdir():
            if _TENSOR_FILE.fullmatch(path.name) and path.name != _tensor_file(checksum):
                with suppress(PermissionError):  # Windows, while the file is mapped
                    path.unlink()
        _note_visit(model, folder, stamp_of(folder))
        write_card(model, manifest, folder)


def _read(folder: Path, text: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    manifest = json.loads(text)
    if manifest["format_version"] > FORMAT_VERSION:
        raise EbmtError(
            f"{folder} has checkpoint format {manifest['format_version']}, but this release "
            f"reads up to {FORMAT_VERSION}; upgrade ebmt-torch"
        )
    is_old = manifest["format_version"] == 1
    checksum = manifest["sha256" if is_old else "xxh3_128"]
    path = folder / _tensor_file(checksum)
    if (file_checksum if is_old else state_checksum)(path) != checksum:
        raise ValueError("the tensors do not match their checksum")
    if _manifest_checksum(manifest) != manifest["config_sha256"]:
        raise ValueError("the config does not match its checksum")
    state = map_state(path)
    return from_format_1(manifest, state) if is_old else (manifest, state)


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
    return " ".join(f"{type(error).__name__}: {error}".split())[:300]


@contextmanager
def _reported_as(
    message: str, *kinds: type[Exception], error_class: type[EbmtError] = EbmtError
) -> Iterator[None]:
    """Report errors of these kinds in one line. Running out of memory passes through."""
    try:
        yield
    except kinds as error:
        if isinstance(error, EbmtError) or is_out_of_memory(error):
            raise
        raise error_class(message.replace("{cause}", _one_line(error))) from None


def load(folder: str | Path, device: str | torch.device = "auto") -> System:
    """Open a checkpoint as an `nn.Module`, from a folder or by its id on the Hugging Face hub.

    No code from the checkpoint is ever run.
    """
    chosen = choose_device(device)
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
    with room_on(chosen):
        model = build(model_config(settings), text, chosen)
        state = {name: x.to(chosen) if isinstance(x, Tensor) else x for name, x in state.items()}
    with _reported_as(
        f"{folder} does not fit its components' code ({{cause}}); train again", RuntimeError
    ):
        model.load_state_dict(join_weights(model, state, manifest["weights"]), assign=True)
    vars(model)["training_facts"] = manifest.get("training")
    _note_visit(model, folder, stamp)
    return model.eval()
