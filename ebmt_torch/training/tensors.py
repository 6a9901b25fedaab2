"""A module's tensors in a safetensors file. Nothing here is ever pickled."""

import safetensors.torch
import torch
from torch import nn


def serialize(module: nn.Module) -> bytes:
    state = module.state_dict()
    return safetensors.torch.save(
        {k: v.detach().cpu().contiguous().clone() for k, v in state.items()}
    )


def restore(module: nn.Module, data: bytes) -> None:
    with torch.device("cpu"):  # safetensors makes its empty tensors on the default device
        state = safetensors.torch.load(data)
    module.load_state_dict(state)
