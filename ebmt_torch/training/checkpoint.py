"""Checkpoints: a folder with `checkpoint.json` and the safetensors file that it names."""

import dataclasses
import hashlib
import json
import re
import typing
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from safetensors import SafetensorError

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.systems.registry import SYSTEMS, System, build, choose_device
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.writing import atomic_write, atomic_write_text, remove_drafts
from ebmt_torch.training.tensors import file_checksum, map_into, serialize

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"
_TENSOR_FILE = re.compile(r"tensors-[0-9a-f]{16}\.safetensors")


def _tensor_file(checksum: str) -> str:
    name = f"tensors-{checksum[:16]}.safetensors"
    if not _TENSOR_FILE.fullmatch(name):
        raise ValueError("the checksum is not hexadecimal")
    return name


def _config_checksum(manifest: dict[str, Any]) -> str:
    text = json.dumps([manifest["model"], manifest["text"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def save(model: System, folder: str | Path) -> None:
    """Write a checkpoint. Until the last step, the rename of the manifest, the old one stands."""
    folder = Path(folder).expanduser()
    data = serialize(model)
    checksum = hashlib.sha256(data).hexdigest()
    manifest = {
        "format_version": FORMAT_VERSION,
        "sha256": checksum,
        "model": dataclasses.asdict(model.config),
        "text": dataclasses.asdict(model.text),
    }
    manifest["config_sha256"] = _config_checksum(manifest)
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        remove_drafts(folder / MANIFEST)
        with atomic_write(folder / _tensor_file(checksum), folder / MANIFEST) as stream:
            stream.write(data)
        with atomic_write_text(folder / MANIFEST) as text:
            json.dump(manifest, text, indent=2)
        for path in folder.iterdir():
            if _TENSOR_FILE.fullmatch(path.name) and path.name != _tensor_file(checksum):
                with suppress(PermissionError):  # Windows, while the file is mapped
                    path.unlink()


def _from_dict(kind: type[Any], values: dict[str, Any]) -> Any:
    """Only the config classes' own fields choose what is built; the file cannot name a class."""
    types = typing.get_type_hints(kind)
    return kind(
        **{
            name: _from_dict(types[name], value) if dataclasses.is_dataclass(types[name]) else value
            for name, value in values.items()
        }
    )


def load(folder: str | Path, device: str | torch.device = "auto") -> System:
    """Open a checkpoint as an `nn.Module`. No code from the checkpoint is ever run."""
    folder, chosen = Path(folder).expanduser(), choose_device(device)
    if not (folder / MANIFEST).is_file():
        raise EbmtError(
            f"{folder} is not a checkpoint: it has no {MANIFEST}; run `ebmt train` first"
        )
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise EbmtError(
                f"{folder} has checkpoint format {manifest['format_version']}, but this release "
                f"reads up to {FORMAT_VERSION}; upgrade ebmt-torch"
            )
        path = folder / _tensor_file(manifest["sha256"])
        if file_checksum(path) != manifest["sha256"]:
            raise ValueError("the tensors do not match their checksum")
        if _config_checksum(manifest) != manifest["config_sha256"]:
            raise ValueError("the config does not match its checksum")
        require_choice("model", manifest["model"]["name"], SYSTEMS)
        config = _from_dict(SYSTEMS[manifest["model"]["name"]][0], manifest["model"])
        model = build(config, _from_dict(TextConfig, manifest["text"]), chosen)
        map_into(model, path, chosen)
    except EbmtError:
        raise
    except (
        AttributeError,
        FileNotFoundError,
        KeyError,
        RecursionError,
        RuntimeError,
        SafetensorError,
        TypeError,
        ValueError,
    ) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise EbmtError(f"{folder} is damaged ({cause}); restore it or train again") from None
    return model.eval()
