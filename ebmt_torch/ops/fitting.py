"""What a module needs in order to be fitted in place, and then trained on as any other is.

To *fit* a module is to fill its parameters from data, as by counting, which may change their
shapes. A user may afterwards go on training it by gradient.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, distributed, nn


def refill(parameter: nn.Parameter, values: Tensor) -> None:
    """Give a parameter new values of any shape. An optimiser that holds it goes on training it."""
    # While an old graph is alive, autograd remembers the old shape. A change of dtype makes it
    # forget, so the parameter is complex for a moment.
    dtype = parameter.dtype
    parameter.data = parameter.new_empty(0, dtype=torch.complex64)
    parameter.data = values.detach().to(dtype)
    parameter.grad = None


@contextmanager
def fitting(module: nn.Module) -> Iterator[None]:
    """Fit in float32 or better, whatever the module's type and the caller's modes.

    Afterwards the module has its type again, and the parameters that were frozen still are.
    """
    # The first tensor of floats shows the module's type and device.
    like = next(x for x in (*module.parameters(), *module.buffers()) if x.is_floating_point())
    dtype = like.dtype
    frozen = [parameter for parameter in module.parameters() if not parameter.requires_grad]
    no_autocast = torch.autocast(like.device.type, enabled=False)
    with torch.inference_mode(False), torch.no_grad(), no_autocast:
        module.to(torch.promote_types(dtype, torch.float32)).requires_grad_()
        try:
            yield
        finally:
            module.to(dtype)
            for parameter in frozen:
                parameter.requires_grad_(False)


def reaching_all(result: Tensor, module: nn.Module) -> Tensor:
    """The result, with a gradient of zero for any parameter that it does not depend on.

    `DistributedDataParallel` fails if a step leaves a parameter without a gradient.
    """
    if not torch.is_grad_enabled():
        return result
    if not (distributed.is_available() and distributed.is_initialized()):
        return result
    for parameter in module.parameters():
        nothing = parameter.flatten()[:0]  # its sum is 0, but autograd ties it to the parameter
        result = result + nothing.sum()
    return result
