"""A module's state in a safetensors file. Nothing here is ever pickled.

The writer is our own. The library's refuses tensors that share memory, copies all of a GPU's to the
host at once, and writes a temporary file that we could not find again after a kill.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import safetensors.torch
import torch
import xxhash
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.tables import json_tensor, tensor_json

State = Mapping[str, Any]
_AS_JSON = ".json"  # ends the name of extra state that is not a tensor
_BYTES_PER_STEP = 1 << 24  # that are copied from a GPU at once
_TYPES = {
    torch.float64: "F64",
    torch.float32: "F32",
    torch.float16: "F16",
    torch.bfloat16: "BF16",
    torch.int64: "I64",
    torch.int32: "I32",
    torch.int16: "I16",
    torch.int8: "I8",
    torch.uint8: "U8",
    torch.bool: "BOOL",
}


def _as_tensor(name: str, value: Any) -> tuple[str, Tensor]:
    if isinstance(value, Tensor):
        if value.dtype not in _TYPES or value.layout != torch.strided:
            raise EbmtError(f"{name} must be a dense tensor of real numbers to be saved")
        return name, value
    try:
        return name + _AS_JSON, json_tensor(value)
    except (TypeError, ValueError) as error:
        raise EbmtError(f"{name} must be a tensor or JSON data to be saved: {error}") from None


def tensor_bytes(tensor: Tensor) -> Iterator[memoryview]:
    """In pieces, so that one on a GPU is never copied whole."""
    if tensor.numel():
        flat = tensor.detach().contiguous().view(-1).as_strided([tensor.numel()], [1])
        for piece in flat.view(torch.uint8).split(_BYTES_PER_STEP):
            yield piece.cpu().numpy().data


def file_pieces(state: State) -> Iterator[bytes | memoryview]:
    """The widest types come first, so that every tensor is aligned."""
    named = (_as_tensor(name, value) for name, value in state.items())
    tensors = sorted(named, key=lambda x: -x[1].element_size())
    header = {}
    done = 0
    for name, tensor in tensors:
        place = [done, done + tensor.nbytes]
        done = done + tensor.nbytes
        header[name] = {"dtype": _TYPES[tensor.dtype], "shape": tensor.shape, "data_offsets": place}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    yield len(text).to_bytes(8, "little") + text
    for _, tensor in tensors:
        yield from tensor_bytes(tensor)


def write_state(state: State, stream: IO[bytes] | None) -> str:
    """Returns the checksum of the file. With no stream, that is all that is done."""
    digest = xxhash.xxh3_128()
    for piece in file_pieces(state):
        digest.update(piece)
        if stream is not None:
            stream.write(piece)
    return digest.hexdigest()


def state_checksum(path: Path) -> str:
    """That of `write_state`. It guards against damage, not against forgery."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, xxhash.xxh3_128).hexdigest()


def map_state(path: Path) -> dict[str, Any]:
    """On the CPU. The tensors are mapped, and so read only as they are used."""
    with torch.device("cpu"):  # safetensors makes its empty tensors on the default device
        state: dict[str, Any] = safetensors.torch.load_file(path)
    for name in [name for name in state if name.endswith("_extra_state" + _AS_JSON)]:
        state[name.removesuffix(_AS_JSON)] = tensor_json(state.pop(name))
    return state
