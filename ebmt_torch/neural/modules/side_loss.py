"""A loss of our own, for a trainer that ignores the network's loss and makes one from its logits.

Hugging Face's Trainer does that for label smoothing. So `carrying` ties our loss to the logits in
the autograd graph, and it gets a gradient when they get theirs. That must be scaled as the trainer
scales its own loss, for gradient accumulation and for float16. The scale can be read off the
logits' gradient, which for a cross-entropy is

    scale / positions * (probability - target),

where the target is the same for all subwords but the right one. Take two wrong subwords with the
probabilities 0.3 and 0.1, in a batch of 10 positions. If their gradients differ by 0.005, then the
scale is 10 * 0.005 / 0.2 = 0.25.
"""

from typing import Any

import torch
from torch import Tensor

from ebmt_torch.ops.semiring import precise


def _scale_of(gradient: Tensor, logits: Tensor, labels: Tensor) -> Tensor:
    """The factor by which the trainer has scaled its loss, read off the logits' gradient.

    Between two wrong subwords, the targets cancel: their gradients differ by scale / positions
    times the difference of their probabilities. The likeliest and the least likely differ most.
    """
    is_real = labels >= 0  # [B, T]
    probs = precise(logits).softmax(2)
    right = labels.clamp(min=0)[:, :, None]
    # The right subword gets an impossible probability, so that it is neither of the two.
    likeliest = probs.scatter(2, right, -1).argmax(2, keepdim=True)
    least_likely = probs.scatter(2, right, 2).argmin(2, keepdim=True)

    def total_gap(values: Tensor) -> Tensor:
        gaps = precise(values.gather(2, likeliest)) - precise(values.gather(2, least_likely))
        return (gaps[:, :, 0] * is_real).sum()

    return is_real.sum() * total_gap(gradient) / total_gap(probs).clamp(min=1e-20)


class _Riding(torch.autograd.Function):
    """Gives the logits as they are, and on the way back gives the loss its scaled gradient."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, loss: Tensor, labels: Tensor) -> Tensor:
        ctx.save_for_backward(logits, labels)
        return logits.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        logits, labels = ctx.saved_tensors
        return gradient, _scale_of(gradient, logits, labels), None


def carrying(logits: Tensor, loss: Tensor, labels: Tensor) -> Tensor:
    """The same logits [B, T, V]. A cross-entropy of them then trains as if `loss` were added."""
    result: Tensor = _Riding.apply(logits, loss, labels)  # type: ignore[no-untyped-call]
    return result
