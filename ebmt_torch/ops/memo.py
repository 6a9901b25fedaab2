"""Keeping what is derived from a module's tensors for as long as those stay the same."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")
# By a size in bytes: the type of integer that has it.
_INTEGERS = {x.itemsize: x for x in (torch.int8, torch.int16, torch.int32, torch.long)}


def _stamps(tensors: Sequence[Tensor]) -> list[Any]:
    """A fingerprint that changes when the tensors do: where each one lies, and a sum of its bits.

    Torch's own count of writes would miss those that go through `.data`.
    """
    stamps: list[Any] = [torch.is_inference_mode_enabled()]
    checksums = []
    for tensor in tensors:
        stamps.append((tensor.data_ptr(), tensor.shape, tensor.dtype, tensor.device))
        bits = tensor.detach().view(_INTEGERS[tensor.element_size()])
        checksums.append(bits.sum())
    stamps.extend(torch.stack(checksums).tolist())
    return stamps


@dataclass(frozen=True)
class _Kept(Generic[Value]):
    """A result, and the fingerprint of the tensors that it came from."""

    stamps: list[Any]
    value: Value


class Memo(Generic[Value]):
    """Keeps one result until any of the tensors that it came from changes."""

    def __init__(self) -> None:
        self._kept: _Kept[Value] | None = None

    def get(self, tensors: Iterable[Tensor], compute: Callable[[], Value]) -> Value:
        """The kept result, or else `compute()`. One that needs gradients is never kept."""
        tensors = list(tensors)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return compute()
        stamps = _stamps(tensors)
        kept = self._kept
        if kept is None or kept.stamps != stamps:
            kept = _Kept(stamps, compute())
            self._kept = kept
        return kept.value

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()  # a copy of a module starts with nothing kept
