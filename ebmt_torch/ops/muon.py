"""Muon (Jordan et al., 2024): momentum whose step for each matrix is made orthogonal.

A gradient is ruled by a few directions. With all of them made equally long, a new network
learns in far fewer steps. PyTorch has a Muon from 2.9 on, but that takes the matrices one at a
time, and always computes in bfloat16, which many CPUs only emulate.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from ebmt_torch.ops.devices import fastest_dtype

ADAM_BETAS = (0.9, 0.98)  # as in Vaswani et al. (2017)
_MOMENTUM = 0.95  # Jordan et al.'s, like the next two
_POLYNOMIAL = (3.4445, -4.775, 2.0315)  # of s, s³ and s⁵; it draws a singular value s towards 1
_ITERATIONS = 5  # of that polynomial
_ADAM_SIZE = 0.2  # the root mean square of Adam's steps, so that one rate suits both
_NEGLIGIBLE = 1e-7  # of a matrix's norm, which is less than float32's rounding


def orthogonal(matrices: Tensor) -> Tensor:
    """[N, rows, columns] with all singular values near 1, by Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonal(matrices.mT).mT
    norms = torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-7)
    # An idle unit's momentum decays into subnormal numbers, which a CPU multiplies very slowly.
    result: Tensor = (matrices / norms).hardshrink(_NEGLIGIBLE).to(fastest_dtype(matrices.device))
    first, third, fifth = _POLYNOMIAL
    for _ in range(_ITERATIONS):
        # With G = X Xᵀ, the new X is first * X + (third * G + fifth * G G) X.
        gram = result @ result.mT
        gram = gram.baddbmm(gram, gram, beta=third, alpha=fifth)
        result = result.baddbmm(gram, result, beta=first)
    return result.to(matrices)


class Muon(torch.optim.Optimizer):
    """Muon for the `matrices` of hidden layers, and Adam for the `others`, such as embeddings."""

    def __init__(
        self, matrices: Sequence[Tensor], others: Sequence[Tensor], rate: float, decay: float = 0.0
    ) -> None:
        """`decay` shrinks the matrices at each step, by that share of the rate."""
        groups = [{"params": list(matrices)}, {"params": list(others)}]
        # `fused` also tells `load_state_dict` to keep the counts of steps on the device.
        super().__init__(groups, {"lr": rate, "weight_decay": decay, "fused": True})

    def _kept(self, name: str, weights: Sequence[Tensor]) -> list[Tensor]:
        """The part of each weight's state that has this name. It starts at 0."""
        for weight in weights:
            if name not in self.state[weight]:
                shape = () if name == "step" else weight.shape
                self.state[weight][name] = weight.new_zeros(shape)
        return [self.state[weight][name] for weight in weights]

    def _step_matrices(self, weights: list[Tensor], rate: float, decay: float) -> None:
        """Take Muon's step for matrices of one shape, which go in one batch."""
        momenta = self._kept("momentum", weights)
        gradients = _gradients(weights)
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        ahead = torch.stack(gradients).lerp_(torch.stack(momenta), _MOMENTUM)  # Nesterov's
        # The root mean square of an orthogonal matrix is 1 over the root of its longer side.
        length = _ADAM_SIZE * max(weights[0].shape) ** 0.5
        torch._foreach_mul_(weights, 1 - rate * decay)
        torch._foreach_add_(weights, orthogonal(ahead).contiguous().unbind(), alpha=-rate * length)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        matrices, others = self.param_groups
        by_shape = defaultdict(list)
        for weight in matrices["params"]:
            if weight.grad is not None:
                by_shape[weight.shape].append(weight)
        for weights in by_shape.values():
            self._step_matrices(weights, matrices["lr"], matrices["weight_decay"])

        weights = [weight for weight in others["params"] if weight.grad is not None]
        means = self._kept("mean", weights)
        squares = self._kept("square", weights)
        counts = self._kept("step", weights)
        adam(
            weights,
            _gradients(weights),
            means,
            squares,
            [],  # the maxima of the squares, which only AMSGrad keeps
            counts,
            fused=True,
            amsgrad=False,
            beta1=ADAM_BETAS[0],
            beta2=ADAM_BETAS[1],
            lr=others["lr"],
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )


def _gradients(weights: Sequence[Tensor]) -> list[Tensor]:
    return [x.grad for x in weights if x.grad is not None]
