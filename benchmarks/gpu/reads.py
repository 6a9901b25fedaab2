"""Counting, on a CPU, the places where the host would wait for a GPU's result."""

from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# These wait too, but have no tag: they are not operators, or are made of others.
_COPIES = {"tolist", "numpy", "cpu"}
_COMPOSITES = {"is_nonzero", "nonzero_numpy", "isin"}


def _waits(function, args, kwargs):
    name = function.overloadpacket.__name__
    if name in _INDEXING:  # only a mask has a size that must be read
        return any(x is not None and x.dtype == torch.bool for x in args[1])
    if name == "repeat_interleave":
        counts = args[0] if function._overloadname == "Tensor" else args[1]
        return isinstance(counts, torch.Tensor) and kwargs.get("output_size") is None
    return name in _COMPOSITES or bool(_DATA_DEPENDENT & set(function.tags))


@dataclass
class Counts:
    operators: int = 0
    reads: int = 0


class _Operators(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts.operators += 1
        self.counts.reads += _waits(function, args, kwargs or {})
        return function(*args, **(kwargs or {}))


class _Copies(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.counts.reads += getattr(function, "__name__", "") in _COPIES
        return function(*args, **(kwargs or {}))


@contextmanager
def counted(counts=None):
    """It errs high: a tensor that would lie on the host counts like one on the device."""
    counts = counts or Counts()
    with _Operators(counts), _Copies(counts):
        yield counts
