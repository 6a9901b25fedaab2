"""A module's tensors in a safetensors file. Nothing here is ever pickled."""

import hashlib
from collections import Counter
from pathlib import Path

import safetensors.torch
import torch
from torch import nn


def serialize(module: nn.Module) -> bytes:
    state = {name: x.detach().cpu().contiguous() for name, x in module.state_dict().items()}
    users = Counter(x.untyped_storage().data_ptr() for x in state.values())
    return safetensors.torch.save(  # it refuses tensors that share memory
        {k: x.clone() if users[x.untyped_storage().data_ptr()] > 1 else x for k, x in state.items()}
    )


def restore(module: nn.Module, data: bytes) -> None:
    with torch.device("cpu"):  # safetensors makes its empty tensors on the default device
        state = safetensors.torch.load(data)
    module.load_state_dict(state)


def file_checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def map_into(module: nn.Module, path: Path, device: torch.device) -> None:
    """`restore` from a file. On a CPU the tensors are mapped, and so read only as they are used."""
    with torch.device("cpu"):
        state = safetensors.torch.load_file(path, str(device))
    module.load_state_dict(state, assign=True)
