"""Minimisation: full-batch for the models that are small or convex, and in steps for others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import torch
from torch import Tensor, nn

from ebmt_torch.ops.ragged import buckets, take
from ebmt_torch.progress import track

_WARM_UP = 0.05  # of the steps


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
    """The rows of each step of each epoch, without end. Those of a step are of about one size.

    Among rows of one size, those with the same number in `ties` stay together.
    """
    generator = torch.Generator().manual_seed(seed)
    sizes = sizes.cpu()
    while True:
        order = torch.randperm(len(sizes), generator=generator, device="cpu")
        if ties is not None:
            order = take(order, take(ties, order).argsort(stable=True))
        parts = buckets(take(sizes, order), budget, 1)
        shuffled = torch.randperm(len(parts), generator=generator, device="cpu")
        yield [take(order, parts[at]).tolist() for at in shuffled]


def shuffled_batches(sizes: Tensor, budget: int, epochs: int, seed: int = 0) -> list[list[int]]:
    return list(chain.from_iterable(islice(shuffled_epochs(sizes, budget, seed), epochs)))


@torch.enable_grad()
def descend(
    groups: Sequence[tuple[Sequence[Tensor], float]],
    steps: Sequence[list[int]],
    loss: Callable[[list[int]], Tensor],
    description: str,
) -> None:
    """AdamW on groups of parameters, each with the peak of a rate that warms up and falls to 0."""
    parameters = [x for group, _ in groups for x in group]
    with parameters[0].device:
        optimizer = torch.optim.AdamW([{"params": x, "lr": rate} for x, rate in groups], fused=True)
    for step, rows in enumerate(track(steps, description)):
        share = min((step + 1) / (_WARM_UP * len(steps)), 1 - step / len(steps))
        for group, (_, rate) in zip(optimizer.param_groups, groups, strict=True):
            group["lr"] = share * rate
        loss(rows).backward(inputs=parameters)
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        optimizer.zero_grad()
