"""The weights of the small trained models that ship inside the package.

Each is a safetensors file in FOLDER, beside a card that says how it was made.
"""

from pathlib import Path

from torch import nn

from ebmt_torch.io.tensors import map_state, write_state
from ebmt_torch.io.writing import atomic_write
from ebmt_torch.paths import PACKAGE

FOLDER = PACKAGE / "shipped"


def shipped_file(name: str) -> Path:
    return FOLDER / f"{name}.safetensors"


def load_shipped(module: nn.Module, name: str) -> None:
    """Copy a shipped model's weights into a module, which can then be trained further."""
    module.load_state_dict(map_state(shipped_file(name)))


def save_for_shipping(module: nn.Module, path: Path) -> None:
    """Save a module's weights in half precision, which halves the package."""
    state = module.state_dict()
    for name, tensor in state.items():
        if tensor.is_floating_point():
            state[name] = tensor.half()
    with atomic_write(path) as stream:
        write_state(state, stream)
