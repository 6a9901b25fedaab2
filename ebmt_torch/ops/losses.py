"""Cross-entropy over a large vocabulary, without the copies that autograd would make."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.ops.growth import gpu_batch_factor

_LOGITS_PER_STEP = 1 << 19  # so many fit a CPU's cache


class _CrossEntropy(torch.autograd.Function):
    """The gradient of a row is its softmax less its target, so it is made with the loss."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, rows: Tensor, wanted: Tensor, smoothing: float) -> Tensor:
        gradient = torch.zeros_like(logits)
        classes = logits.shape[1]
        dtype = torch.promote_types(logits.dtype, torch.float32)
        rows_per_step = max(_LOGITS_PER_STEP * gpu_batch_factor(logits.device) ** 2 // classes, 1)
        total = logits.new_zeros((), dtype=dtype)
        steps = zip(rows.split(rows_per_step), wanted[:, None].split(rows_per_step), strict=True)
        for step_rows, right in steps:
            log_probs = logits.index_select(0, step_rows).log_softmax(1, dtype=dtype)
            total -= (1 - smoothing) * log_probs.gather(1, right).sum()
            if smoothing:
                total -= smoothing / classes * log_probs.sum()
            # The target is smoothing / classes everywhere, and 1 - smoothing more where right.
            excess = log_probs.exp_().sub_(smoothing / classes)
            excess.scatter_add_(1, right, torch.full_like(right, smoothing - 1, dtype=dtype))
            gradient.index_copy_(0, step_rows, excess.to(gradient))
        ctx.save_for_backward(gradient)
        return total

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor, None, None, None]:
        return ctx.saved_tensors[0] * scale, None, None, None


def mean_cross_entropy(
    logits: Tensor, rows: Tensor, wanted: Tensor, smoothing: float = 0.0
) -> Tensor:
    """The mean loss of the distinct `rows` [N] of `logits` [M, V], given the `wanted` classes [N].

    `smoothing` of each target's probability is spread over all classes (Szegedy et al., 2016).
    """
    apply: Callable[..., Tensor] = _CrossEntropy.apply
    total = apply(logits, rows, wanted, smoothing)
    return total / len(rows)
