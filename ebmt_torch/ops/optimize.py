"""Minimisation: full-batch for the models that are small or convex, and in steps for others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor, nn

from ebmt_torch.ops.ragged import buckets, take
from ebmt_torch.progress import track

_WARM_UP = 0.05  # the share of the steps over which the learning rate rises


@torch.enable_grad()
def minimize(
    parameters: Iterable[Tensor],
    losses: Callable[[], Iterable[Tensor]],
    steps: int,
    tolerance: float = 1e-9,
) -> None:
    """L-BFGS on the sum of `losses()`. Each term is differentiated in turn, to bound memory."""
    parameters = list(parameters)
    optimizer = torch.optim.LBFGS(
        parameters,
        max_iter=steps,
        history_size=10,
        line_search_fn="strong_wolfe",
        tolerance_change=tolerance,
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


def shuffled_epochs(
    sizes: Tensor, budget: int, seed: int = 0, ties: Tensor | None = None
) -> Iterator[list[list[int]]]:
    """An endless series of epochs, each a list of batches of row numbers in a random order.

    The rows of a batch are of about one size, and fit the budget when they are padded. Among rows
    of one size, those with the same number in `ties` stay together.
    """
    generator = torch.Generator().manual_seed(seed)
    sizes = sizes.cpu()
    while True:
        order = torch.randperm(len(sizes), generator=generator, device="cpu")
        if ties is not None:
            order = take(order, take(ties, order).argsort(stable=True))
        batches = buckets(take(sizes, order), budget, 1)
        shuffled = torch.randperm(len(batches), generator=generator, device="cpu")
        yield [take(order, batches[number]).tolist() for number in shuffled]


def shuffled_batches(sizes: Tensor, budget: int, epochs: int, seed: int = 0) -> list[list[int]]:
    """The batches of the first `epochs` epochs of `shuffled_epochs`, in one list."""
    batches = []
    for epoch in islice(shuffled_epochs(sizes, budget, seed), epochs):
        batches.extend(epoch)
    return batches


@torch.enable_grad()
def descend(
    groups: Sequence[tuple[Sequence[Tensor], float]],
    steps: Sequence[list[int]],
    loss: Callable[[list[int]], Tensor],
    description: str,
) -> None:
    """Minimise `loss` with AdamW. `steps` has the rows that `loss` is called with at each step.

    A group is some parameters and their peak learning rate. The rate warms up, and then falls to 0.
    """
    parameters: list[Tensor] = []
    settings = []
    for group_parameters, peak_rate in groups:
        parameters.extend(group_parameters)
        settings.append({"params": group_parameters, "lr": peak_rate})
    with parameters[0].device:
        optimizer = torch.optim.AdamW(settings, fused=True)
    for step, rows in enumerate(track(steps, description)):
        rising = (step + 1) / (_WARM_UP * len(steps))
        falling = 1 - step / len(steps)
        for group, (_, peak_rate) in zip(optimizer.param_groups, groups, strict=True):
            group["lr"] = min(rising, falling) * peak_rate
        loss(rows).backward(inputs=parameters)
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        optimizer.zero_grad()
