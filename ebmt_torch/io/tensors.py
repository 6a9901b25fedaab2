"""A module's state in a safetensors file. Nothing here is ever pickled."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError

State = Mapping[str, Any]

_AS_JSON = ".json"  # ends the name of extra state that is not a tensor


def _json_tensor(value: Any) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def _json_value(tensor: Tensor) -> Any:
    return json.loads(tensor.cpu().numpy().tobytes())


def _encoded(state: State) -> dict[str, Tensor]:
    tensors = {}
    for name, value in state.items():
        if isinstance(value, Tensor):
            tensors[name] = value.detach().cpu().contiguous()
            continue
        try:
            tensors[name + _AS_JSON] = _json_tensor(value)
        except (TypeError, ValueError) as error:
            raise EbmtError(f"{name} must be a tensor or JSON data to be saved: {error}") from None
    users = Counter(x.untyped_storage().data_ptr() for x in tensors.values())
    return {  # safetensors refuses tensors that share memory
        name: x.clone() if users[x.untyped_storage().data_ptr()] > 1 else x
        for name, x in tensors.items()
    }


def _decoded(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    state: dict[str, Any] = dict(tensors)
    for name in [name for name in state if name.endswith("_extra_state" + _AS_JSON)]:
        state[name.removesuffix(_AS_JSON)] = _json_value(state.pop(name))
    return state


def serialize(state: State) -> bytes:
    return safetensors.torch.save(_encoded(state))


def deserialize(data: bytes) -> dict[str, Any]:
    with torch.device("cpu"):  # safetensors makes its empty tensors on the default device
        return _decoded(safetensors.torch.load(data))


def map_state(path: Path) -> dict[str, Any]:
    """On the CPU. The tensors are mapped, and so read only as they are used."""
    with torch.device("cpu"):
        return _decoded(safetensors.torch.load_file(path))
