"""The weights of a fine-tuned network, in a form that a checkpoint can hold."""

import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.tables import Resizable, json_tensor, tensor_json


def _saved_name(name: str) -> str:
    """Give the name without the longer path that peft gives its trainable copy of a module."""
    return name.replace(".modules_to_save.default.", ".")


class TunedWeights(Resizable):
    """The fine-tuned weights of a network, as one vector. It is empty for a frozen network."""

    def __init__(self) -> None:
        super().__init__()
        self.values: Tensor = nn.Buffer(torch.zeros(0))
        self.sizes: dict[str, int] = {}  # by parameter's name, in the order of `values`

    def take_from(self, model: nn.Module) -> None:
        """Copy the network's parameters that are not frozen."""
        trained = {}
        for name, parameter in model.named_parameters():
            if parameter.requires_grad:
                trained[_saved_name(name)] = parameter
        self.sizes = {name: parameter.numel() for name, parameter in trained.items()}
        self.values = torch.cat([parameter.detach().flatten() for parameter in trained.values()])

    def put_into(self, model: nn.Module) -> None:
        """Make the network's parameters views of these weights, so that they are held once."""
        named = model.named_parameters(remove_duplicate=False)
        parameters = {_saved_name(name): parameter for name, parameter in named}
        sizes = list(self.sizes.values()) if self.sizes else [0]  # `split` needs at least one
        for name, values in zip(self.sizes, self.values.split(sizes), strict=False):
            if name not in parameters or parameters[name].numel() != len(values):
                raise EbmtError(
                    f"the network no longer has the fine-tuned weight {name}; train again"
                )
            parameters[name].data = values.view_as(parameters[name])

    def get_extra_state(self) -> Tensor:
        return json_tensor(self.sizes)

    def set_extra_state(self, state: Tensor) -> None:
        self.sizes = tensor_json(state)
