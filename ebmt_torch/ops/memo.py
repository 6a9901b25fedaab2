"""Keeping what is derived from a module's tensors for as long as those stay the same."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")


def _stamp(tensor: Tensor) -> tuple[Any, ...]:
    writes = 0 if tensor.is_inference() else tensor._version
    return tensor.data_ptr(), tensor.shape, tensor.dtype, tensor.device, writes


class Memo(Generic[Value]):
    def __init__(self) -> None:
        self._kept: tuple[list[Any], list[Tensor], Value] | None = None

    def get(self, tensors: Iterable[Tensor], compute: Callable[[], Value]) -> Value:
        """A result that needs gradients is computed afresh."""
        tensors = list(tensors)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            self._kept = None  # an optimiser's step may follow
            return compute()
        stamps = [torch.is_inference_mode_enabled(), *map(_stamp, tensors)]
        kept = self._kept
        if kept is None or kept[0] != stamps:
            # The tensors are held, so that no others can come to have their addresses.
            kept = self._kept = stamps, [tensor.detach() for tensor in tensors], compute()
        return kept[2]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()  # a copy of a module starts with nothing kept
