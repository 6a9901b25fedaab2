"""A module's tensors in a safetensors file. Nothing here is ever pickled."""

import safetensors.torch
from torch import nn


def serialize(module: nn.Module) -> bytes:
    state = module.state_dict()
    return safetensors.torch.save(
        {k: v.detach().cpu().contiguous().clone() for k, v in state.items()}
    )


def restore(module: nn.Module, data: bytes) -> None:
    module.load_state_dict(safetensors.torch.load(data))
