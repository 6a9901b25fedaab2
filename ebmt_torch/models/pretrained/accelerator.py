"""An `Accelerator` of our own, which leaves the caller's alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.parallel import rank_count

_PRECISIONS = {torch.float32: "no", torch.bfloat16: "bf16", torch.float16: "fp16"}
# By these variables, accelerate would join the other ranks of a job that is not ours.
_OF_RANKS = "LOCAL_RANK", "WORLD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"


@contextmanager
def own_accelerator(device: torch.device, dtype: torch.dtype, accumulate: int) -> Iterator[Any]:
    """accelerate keeps one state for the whole process, which is set aside until the block ends."""
    try:
        from accelerate import Accelerator, state
    except ImportError:
        raise EbmtError("fine-tuning needs `pip install 'ebmt-torch[neural]'`") from None
    kinds = state.AcceleratorState, state.PartialState, state.GradientState
    saved = [(kind._shared_state, dict(kind._shared_state)) for kind in kinds]
    prefixes = "ACCELERATE_", *(_OF_RANKS if rank_count() == 1 else ())
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith(prefixes)}
    try:
        for shared, _ in saved:
            shared.clear()
        yield Accelerator(
            device_placement=False,
            mixed_precision=_PRECISIONS[dtype],
            gradient_accumulation_steps=accumulate,
            cpu=device.type == "cpu",
        )
    finally:
        os.environ.update(hidden)
        for shared, before in saved:
            shared.clear()
            shared.update(before)
