"""Checks for GPU readiness that need no GPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_WAITS_FOR_THE_DEVICE = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Watcher(TorchDispatchMode):
    """Counts operator calls and host reads, and refuses any tensor on the meta device.

    With `meta` as the default device, that catches each tensor made without `device=`.
    """

    def __init__(self):
        super().__init__()
        self.calls = self.host_reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if any(getattr(leaf, "is_meta", False) for leaf in tree_leaves((args, kwargs))):
            raise AssertionError(f"{function} got a tensor that was made without a device")
        self.calls += 1
        self.host_reads += bool(_WAITS_FOR_THE_DEVICE & set(function.tags))
        return function(*args, **(kwargs or {}))
