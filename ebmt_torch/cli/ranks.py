"""Joining the other processes that torchrun started.

torchrun runs the same command in several processes, called *ranks*. It tells each its number, and
how many there are, in environment variables such as WORLD_SIZE.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import distributed

from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.parallel import across_ranks
from ebmt_torch.progress import reporter

_PATIENCE = timedelta(days=1)  # the first rank may wait for another job's stage, or for stdin


@contextmanager
def joined_ranks(device: str) -> Iterator[None]:
    """Within this, the ranks share their work, and only the first one reports progress."""
    if not distributed.is_torchelastic_launched() or os.environ["WORLD_SIZE"] == "1":
        yield
        return
    on_cuda = device.startswith(("auto", "cuda")) and torch.cuda.is_available()
    if device.startswith("cuda:"):
        raise EbmtError(
            f"device={device} would put every rank on one GPU; use device=cuda, and choose the "
            "GPUs with CUDA_VISIBLE_DEVICES"
        )
    if on_cuda:
        ranks = int(os.environ["LOCAL_WORLD_SIZE"])
        gpus = torch.cuda.device_count()
        if ranks > gpus:
            raise EbmtError(
                f"this machine has {gpus} GPUs for {ranks} ranks; use --nproc-per-node={gpus}, "
                "or device=cpu"
            )
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    # NCCL carries CUDA tensors between the ranks, and gloo all others.
    backend = "cpu:gloo,cuda:nccl" if on_cuda else "gloo"
    distributed.init_process_group(backend, timeout=_PATIENCE)
    if distributed.get_rank() != 0:
        logging.getLogger("ebmt_torch").setLevel(logging.ERROR)
        reporter.set(None)
    try:
        with across_ranks():
            yield
    finally:
        distributed.destroy_process_group()
