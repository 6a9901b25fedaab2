"""Keeping what is derived from a module's tensors for as long as those stay the same."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")
_INTEGERS = {x.itemsize: x for x in (torch.int8, torch.int16, torch.int32, torch.long)}


def _stamps(tensors: Sequence[Tensor]) -> list[Any]:
    """Torch's count of writes misses those through `.data`, so the bits are added up."""
    bits = (x.detach().view(_INTEGERS[x.element_size()]).sum() for x in tensors)
    places = ((x.data_ptr(), x.shape, x.dtype, x.device) for x in tensors)
    return [torch.is_inference_mode_enabled(), *places, *torch.stack(list(bits)).tolist()]


class Memo(Generic[Value]):
    """Keeps one result until any of the tensors that it came from changes."""

    def __init__(self) -> None:
        self._kept: tuple[list[Any], Value] | None = None

    def get(self, tensors: Iterable[Tensor], compute: Callable[[], Value]) -> Value:
        """A result that needs gradients is computed afresh."""
        tensors = list(tensors)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return compute()
        stamps = _stamps(tensors)
        kept = self._kept
        if kept is None or kept[0] != stamps:
            kept = self._kept = stamps, compute()
        return kept[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()  # a copy of a module starts with nothing kept
