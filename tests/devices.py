"""Checks for GPU readiness that need no GPU."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _device
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Watcher(TorchDispatchMode):
    """Refuses any tensor on the meta device.

    With `meta` as the default device, that catches each tensor made without `device=`.
    """

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if any(getattr(leaf, "is_meta", False) for leaf in tree_leaves((args, kwargs))):
            raise AssertionError(f"{function} got a tensor that was made without a device")
        return function(*args, **(kwargs or {}))


FAKE_GPU, _HOST = torch.device("cpu", 1), torch.device("cpu")
_MAY_CROSS = {"to", "copy_", "new_tensor", "__set__", "_has_compatible_shallow_copy_type"}


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _place(tensor):
    """Tensors made out of the mode's sight, as in a backward pass, count as on the GPU."""
    return FAKE_GPU if tensor.is_sparse else getattr(tensor.untyped_storage(), "place", FAKE_GPU)


class FakeGpu(TorchFunctionMode):
    """`cpu:1` plays a GPU with real values, and refuses what CUDA would refuse."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function == torch.Tensor.device.__get__:
            return _place(args[0])
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        inputs = _tensors((args, kwargs))
        self._check(name, args, inputs)
        place = self._destination(name, args, kwargs, inputs)
        assert place == _HOST or kwargs.get("generator") is None, "a CPU generator on the GPU"
        result = function(*args, **kwargs)
        if name in ("to", "cpu") and place != _place(args[0]):
            result = result.clone()
        for tensor in _tensors(result) if name != "__get__" else ():
            if not tensor.is_sparse and not any(tensor is given for given in inputs):
                tensor.untyped_storage().place = place
        return result

    @staticmethod
    def _check(name, args, inputs):
        if name in ("numpy", "__array__"):
            assert _place(args[0]) == _HOST, "numpy() of a tensor on the GPU"
        if name in _MAY_CROSS or FAKE_GPU not in map(_place, inputs):
            return
        if name in ("__getitem__", "__setitem__") and _place(args[0]) == FAKE_GPU:
            inputs = _tensors(args[2:])  # indices may come from the host, as scalars always may
        assert not any(_place(x) == _HOST and x.dim() for x in inputs), f"{name} mixes devices"

    @staticmethod
    def _destination(name, args, kwargs, inputs):
        asked = _HOST if name == "cpu" else kwargs.get("device")
        if name == "to" and args[1:] and not isinstance(args[1], torch.dtype):
            asked = _place(args[1]) if isinstance(args[1], torch.Tensor) else args[1]
        if asked is None and inputs:
            return FAKE_GPU if FAKE_GPU in map(_place, inputs) else _HOST
        asked = asked or _device.CURRENT_DEVICE or _HOST
        return FAKE_GPU if torch.device(asked) == FAKE_GPU else _HOST


class Racy(TorchDispatchMode):
    """Atomic adds, and writes to one place, land in a random order, as they do on CUDA."""

    def __init__(self, seed):
        super().__init__()
        self.generator = torch.Generator().manual_seed(seed)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__.rstrip("_")
        scatters = name in ("scatter", "scatter_add") and isinstance(args[3], torch.Tensor)
        if name in ("index_add", "index_copy") or (scatters and args[2].dim() == 1):
            target, dim, index, values = args
            order = torch.randperm(len(index), generator=self.generator, device="cpu")
            args = target, dim, index[order], values.index_select(dim, order)
        return function(*args, **(kwargs or {}))


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
