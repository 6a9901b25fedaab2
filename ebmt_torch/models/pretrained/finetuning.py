"""Training a pretrained network further on a memory, for so many steps or minutes."""

import logging
import math
import time
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.models.pretrained.network import Network, Rows
from ebmt_torch.ops.optimize import shuffled_epochs
from ebmt_torch.ops.parallel import from_first_rank, own_rank, rank_count
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.progress import record, track

logger = logging.getLogger(__name__)

_WARM_UP = 0.03  # the share of the budget in which the learning rate rises
_LARGEST_GRADIENT = 1.0  # the norm that gradients are clipped to
_STEPS_PER_POINT = 10  # of the loss curve; each point waits for the device
_T5_RATE = 3e-4  # T5's weights are much larger than those of others
_OTHER_RATE = 5e-5  # the default peak of the learning rate for any other network


@dataclass
class FinetuneConfig:
    """The keys under `model.finetune`."""

    steps: int = 0
    minutes: float = 0.0  # with both, it stops at the first; with neither, the network is frozen
    learning_rate: float | None = None
    batch_tokens: int = 1024  # of both sides, on each rank

    def __post_init__(self) -> None:
        require_at_least(0, **{"finetune.steps": self.steps, "finetune.minutes": self.minutes})
        require_at_least(1, **{"finetune.batch_tokens": self.batch_tokens})

    @property
    def is_wanted(self) -> bool:
        return bool(self.steps or self.minutes)


def _unless_diverged(value: Tensor, norms: Tensor) -> float:
    """Read the value, and with it the sum of all gradient norms so far, which must be finite."""
    found, total = torch.stack([value.detach(), norms]).tolist()
    if not math.isfinite(total):
        raise EbmtError("fine-tuning diverged; lower model.finetune.learning_rate")
    return float(found)


def finetune_network(
    network: Network,
    inputs: Rows,
    outputs: Rows,
    config: FinetuneConfig,
    dtype: torch.dtype,
    seed: int,
) -> int:
    """The weights stay in float32, and products are in `dtype`. Returns the pairs that it saw."""
    model, device = network.model, network.device
    peak = config.learning_rate or (_T5_RATE if "t5" in model.config.model_type else _OTHER_RATE)
    shared = DistributedDataParallel(model) if rank_count() > 1 else model
    with device:
        optimizer = torch.optim.AdamW(
            model.parameters(), peak, (0.9, 0.98), weight_decay=0, fused=True
        )
    sizes = torch.tensor(
        [len(x) + len(y) for x, y in zip(inputs, outputs, strict=True)], device="cpu"
    )
    epochs = enumerate(shuffled_epochs(sizes, config.batch_tokens, seed))
    steps = ((epoch, rows) for epoch, parts in epochs for rows in parts)
    batches = islice(steps, own_rank(), None, rank_count())
    start, step, seen, norms = time.monotonic(), 0, 0, torch.zeros((), device=device)

    def spent() -> float:
        by_time = (time.monotonic() - start) / 60 / config.minutes if config.minutes else 0
        return from_first_rank(max(step / config.steps if config.steps else 0, by_time))

    for percent in track(range(1, 101), "Fine-tuning the network"):
        while (share := spent()) < percent / 100:
            epoch, rows = next(batches)
            model.train(epoch > 0)  # dropout only slows learning until pairs come again
            wanted = [outputs[row] for row in rows]
            with torch.enable_grad(), torch.autocast(device.type, dtype, dtype != torch.float32):
                logits = network.logits([inputs[row] for row in rows], wanted, shared)
                loss = cross_entropy(logits.float(), Ragged.from_lists(wanted, device).values)
            loss.backward()
            norms += nn.utils.clip_grad_norm_(model.parameters(), _LARGEST_GRADIENT)
            optimizer.param_groups[0]["lr"] = peak * min(0.1 + share / _WARM_UP, 1 - share)
            optimizer.step()
            optimizer.zero_grad()
            if step % _STEPS_PER_POINT == 0:
                record("network/loss", _unless_diverged(loss, norms))
            step, seen = step + 1, seen + len(rows) * rank_count()
    _unless_diverged(norms, norms)
    model.eval()
    logger.info("Fine-tuned the network for %d steps, on %d pairs", step, seen)
    return seen
