"""Full-batch minimisation, for the models that are small or convex."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor


@torch.enable_grad()
def minimize(
    parameters: Iterable[Tensor], losses: Callable[[], Iterable[Tensor]], steps: int
) -> None:
    """L-BFGS on the sum of `losses()`. Each term is differentiated in turn, to bound memory."""
    parameters = list(parameters)
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=steps, history_size=10, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        total = parameters[0].new_zeros(())
        for loss in losses():
            loss.backward(inputs=parameters)
            total += loss.detach()
        return total

    optimizer.step(closure)
    optimizer.zero_grad()
