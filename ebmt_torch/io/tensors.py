"""A module's state in a safetensors file. Nothing here is ever pickled.

Such a file has three parts: the length of its header in 8 bytes; the header, which gives each
tensor's type, shape and place in JSON; and the bytes of the tensors.

The writer is our own. The library's refuses tensors that share memory, copies all of a GPU's to the
host at once, and writes a temporary file that we could not find again after a kill.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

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


class _NamedTensor(NamedTuple):
    name: str
    tensor: Tensor


def _as_tensor(name: str, value: Any) -> _NamedTensor:
    """Anything but a tensor is stored as the bytes of its JSON, under a name that says so."""
    if isinstance(value, Tensor):
        if value.dtype not in _TYPES or value.layout != torch.strided:
            raise EbmtError(f"{name} must be a dense tensor of real numbers to be saved")
        return _NamedTensor(name, value)
    try:
        return _NamedTensor(name + _AS_JSON, json_tensor(value))
    except (TypeError, ValueError) as error:
        raise EbmtError(f"{name} must be a tensor or JSON data to be saved: {error}") from None


def tensor_bytes(tensor: Tensor) -> Iterator[memoryview]:
    """Give a tensor's bytes in pieces, so that one on a GPU is never copied whole."""
    if tensor.numel() == 0:
        return
    flat = tensor.detach().contiguous().view(-1)
    # A single element counts as contiguous with any stride, but a view as bytes needs 1.
    flat = flat.as_strided([tensor.numel()], [1])
    for piece in flat.view(torch.uint8).split(_BYTES_PER_STEP):
        yield piece.cpu().numpy().data


def _file_pieces(state: State) -> Iterator[bytes | memoryview]:
    """Give the bytes of the file. The widest types come first, so that every tensor is aligned."""
    tensors = [_as_tensor(name, value) for name, value in state.items()]
    tensors.sort(key=lambda named: -named.tensor.element_size())
    header = {}
    start = 0
    for name, tensor in tensors:
        end = start + tensor.nbytes
        header[name] = {
            "dtype": _TYPES[tensor.dtype],
            "shape": tensor.shape,
            "data_offsets": [start, end],
        }
        start = end
    header_bytes = json.dumps(header).encode()
    padding = -len(header_bytes) % 8  # up to a multiple of 8
    header_bytes += b" " * padding
    yield len(header_bytes).to_bytes(8, "little") + header_bytes
    for _, tensor in tensors:
        yield from tensor_bytes(tensor)


def write_state(state: State, stream: IO[bytes] | None) -> str:
    """Write the file, and give its checksum. With no stream, only the checksum is worked out."""
    digest = xxhash.xxh3_128()
    for piece in _file_pieces(state):
        digest.update(piece)
        if stream is not None:
            stream.write(piece)
    return digest.hexdigest()


def state_checksum(path: Path) -> str:
    """Give a file's checksum as `write_state` does. It guards against damage, not forgery."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, xxhash.xxh3_128).hexdigest()


def map_state(path: Path) -> dict[str, Any]:
    """Open a file's state on the CPU. The tensors are mapped, and so read only as they are used."""
    with torch.device("cpu"):  # safetensors makes its empty tensors on the default device
        state: dict[str, Any] = safetensors.torch.load_file(path)
    json_names = [name for name in state if name.endswith("_extra_state" + _AS_JSON)]
    for name in json_names:
        state[name.removesuffix(_AS_JSON)] = tensor_json(state.pop(name))
    return state
