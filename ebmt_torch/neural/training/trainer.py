"""Training a network on a corpus, for so many steps or minutes, in a plain PyTorch loop."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import astuple, dataclass
from functools import partial
from itertools import islice
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ebmt_torch.errors import EbmtError, require_at_least, require_choice
from ebmt_torch.neural.backbone.network import Network, PairsOfRows
from ebmt_torch.neural.backbone.scratch import ScratchNetwork
from ebmt_torch.neural.modules.feature_modules import FEATURES
from ebmt_torch.neural.training.lora import with_adapters
from ebmt_torch.neural.training.packed_network import PackedNetwork
from ebmt_torch.neural.training.stream import (
    Batch,
    PairStream,
    batches_by_length,
    selected,
    sizes_of,
)
from ebmt_torch.ops.losses import mean_cross_entropy
from ebmt_torch.ops.muon import ADAM_BETAS, Muon
from ebmt_torch.ops.parallel import (
    from_first_rank,
    is_first_rank,
    on_all_ranks,
    own_rank,
    rank_count,
)
from ebmt_torch.ops.ragged import Ragged, buckets
from ebmt_torch.progress import record, track

logger = logging.getLogger(__name__)

_WARM_UP = 0.03  # the share of the budget in which the learning rate rises
_LARGEST_GRADIENT = 1.0  # the norm that gradients are clipped to
_STEPS_PER_POINT = 10  # of the loss curve; each point waits for the device
_PERCENT_PER_CHECK = 10  # of the budget, between two looks at dev
_SECONDS_PER_SNAPSHOT = 60  # at least, as one is up to four times the size of the network
_STEPS_THAT_REPAY_COMPILING = 500
_USUAL_PAIR = 30  # subwords
_STEPS_PER_MINUTE = 200  # of a small network on a CPU
_T5_RATE = 3e-4  # T5's weights are much larger than those of others
_OTHER_RATE = 5e-5  # the default peak of the learning rate for any other network
_LORA_SPEED = 4  # an adapter starts at 0 and has few weights, so its rate is this much higher


@dataclass
class FinetuneConfig:
    """The keys under `model.finetune`."""

    steps: int = 0
    epochs: float = 0.0
    minutes: float = 0.0  # it stops at the first of these three; with none, the network is frozen
    sample_words: int = 0  # learn from evenly spaced pairs with so many source words; 0 takes all
    dropout: bool = True  # as the network's own config sets it
    label_smoothing: float = 0.0
    optimizer: str = "adam"  # or muon
    learning_rate: float | None = None
    weight_decay: float = 0.0
    batch_tokens: int = 1024  # of both sides, on each rank
    accumulate: int = 1  # batches whose gradients make one step
    method: str = "full"  # or lora
    lora_rank: int = 16
    precision: str | None = None  # of the products; by default `network_precision`
    patience: int = 3  # it stops after so many looks at dev that gain nothing; 0 never looks

    def __post_init__(self) -> None:
        for key in ("steps", "epochs", "minutes", "sample_words", "weight_decay", "patience"):
            require_at_least(0, **{f"finetune.{key}": getattr(self, key)})
        for key in ("batch_tokens", "accumulate", "lora_rank"):
            require_at_least(1, **{f"finetune.{key}": getattr(self, key)})
        smoothing = min(self.label_smoothing, 1 - self.label_smoothing)
        require_at_least(0, **{"finetune.label_smoothing": smoothing})
        require_choice("finetune.method", self.method, ("full", "lora"))
        require_choice("finetune.optimizer", self.optimizer, ("adam", "muon"))
        if self.precision is not None:
            require_choice("finetune.precision", self.precision, ("float32", "bfloat16", "float16"))

    @property
    def is_wanted(self) -> bool:
        return bool(self.steps or self.epochs or self.minutes)


class Snapshots(Protocol):
    """Where a run keeps its state, so that it can go on after a kill."""

    def read(self) -> dict[str, Any] | None: ...

    def write(self, state: Mapping[str, Any]) -> None: ...


@dataclass
class _Progress:
    """How far a run has come."""

    steps: float = 0
    pairs: float = 0
    seconds: float = 0  # spent on steps
    best_loss: float = math.inf  # on dev
    looks_since_best: float = 0
    visit: float = 0  # these two say where the stream of batches stands
    batches: float = 0

    def share_of(self, config: FinetuneConfig, corpus_size: int) -> float:
        """Of the budget. The first rank's clock decides, so that all ranks stop together."""
        done = self.steps, self.pairs / corpus_size, self.seconds / 60
        budgets = config.steps, config.epochs, config.minutes
        return from_first_rank(max(x / y for x, y in zip(done, budgets, strict=True) if y))


def _require_finite(value: float) -> float:
    if not math.isfinite(value):
        raise EbmtError("fine-tuning diverged; lower model.finetune.learning_rate")
    return value


def _optimizer(
    model: Any, weights: list[Tensor], config: FinetuneConfig, rate: float
) -> torch.optim.Optimizer:
    if config.optimizer == "adam":
        decay = config.weight_decay
        return torch.optim.AdamW(weights, rate, ADAM_BETAS, weight_decay=decay, fused=True)
    # Muon is for the layers' own matrices. Tables have a row for each subword or place.
    tables: list[Any] = [x for x in model.modules() if isinstance(x, torch.nn.Embedding)]
    tables += model.get_output_embeddings(), getattr(model, FEATURES, None)
    plain = {x for part in tables if part is not None for x in part.parameters()}
    plain |= {x for x in weights if x.dim() != 2}
    matrices = [x for x in weights if x not in plain]
    others = [x for x in weights if x in plain]
    return Muon(matrices, others, rate, config.weight_decay)


class _Trainer:
    """The state of one run: the weights that learn, their optimiser, and the best ones so far."""

    def __init__(
        self,
        network: Network,
        config: FinetuneConfig,
        dtype: torch.dtype,
        packed: PackedNetwork | None = None,
    ) -> None:
        self.packed = packed
        self.network = network
        self.config = config
        self.dtype = dtype
        self.weights = [x for x in network.model.parameters() if x.requires_grad]
        usual = _T5_RATE if "t5" in network.model.config.model_type else _OTHER_RATE
        self.peak = config.learning_rate or usual * (_LORA_SPEED if config.method == "lora" else 1)
        with network.device:
            self.optimizer = _optimizer(network.model, self.weights, config, self.peak)
        self.scaler = torch.GradScaler(network.device.type, enabled=dtype == torch.float16)
        self.model: Any = packed or network.model
        if rank_count() > 1:
            self.model = DistributedDataParallel(self.model)
        self.progress = _Progress()
        self.best = list[Tensor]()

    def _loss(self, pairs: PairsOfRows, smoothing: float = 0.0) -> Tensor:
        """The mean over the subwords of the outputs."""
        inputs, outputs = pairs
        model = self.model if torch.is_grad_enabled() else None  # ranks meet only for gradients
        if self.packed is not None:
            loss: Tensor = (model or self.packed)(pairs, smoothing)
            return loss
        is_mixed = self.dtype != torch.float32
        with torch.autocast(self.network.device.type, self.dtype if is_mixed else None, is_mixed):
            logits, places = self.network.padded_logits(inputs, outputs, model)
        wanted = Ragged.from_lists(outputs, self.network.device).values
        return mean_cross_entropy(logits, places, wanted, smoothing)

    @torch.enable_grad()
    def step(self, batches: Sequence[Batch], share: float) -> None:
        """`batches` are those of all ranks, and `share` is how much of the budget is spent."""
        progress = self.progress
        start = time.monotonic()
        for group in self.optimizer.param_groups:
            group["lr"] = self.peak * min(0.1 + share / _WARM_UP, 1 - share)
        self.model.train(self.config.dropout)
        if hasattr(self.network.model, FEATURES):
            getattr(self.network.model, FEATURES).train()
        own = batches[own_rank() :: rank_count()]
        for batch in own:
            is_local = rank_count() > 1 and batch is not own[-1]  # the ranks meet once a step
            with self.model.no_sync() if is_local else nullcontext():
                loss = self._loss(batch.pairs, self.config.label_smoothing)
                total = (loss + self.network.feature_loss) / len(own)
                self.scaler.scale(total).backward()
        self.scaler.unscale_(self.optimizer)
        torch.nn.utils.clip_grad_norm_(self.weights, _LARGEST_GRADIENT)
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.optimizer.zero_grad()
        if progress.steps % _STEPS_PER_POINT == 0:
            record("network/loss", _require_finite(loss.item()))
        progress.steps += 1
        progress.pairs += sum(len(batch.pairs[0]) for batch in batches)
        progress.visit = batches[-1].visit
        progress.batches = batches[-1].done
        progress.seconds += time.monotonic() - start

    def look_at(self, dev: PairsOfRows) -> None:
        """Keep the weights, if dev has never been likelier."""
        self.model.eval()
        groups = buckets(sizes_of(dev), self.config.batch_tokens, 1)
        parts = [selected(dev, rows.tolist()) for rows in groups]
        total = sum(self._loss(part) * sum(map(len, part[1])) for part in parts)
        loss = _require_finite(from_first_rank(float(total) / sum(map(len, dev[1]))))
        progress = self.progress
        logger.info("After %d steps, the network's loss on dev is %.3f", progress.steps, loss)
        record("network/dev_loss", loss)
        progress.looks_since_best += 1
        if loss < progress.best_loss:
            progress.best_loss = loss
            progress.looks_since_best = 0
            self.best = [x.to("cpu", copy=True) for x in self.weights]

    def snapshot(self) -> dict[str, Tensor]:
        state = {"progress": torch.tensor(astuple(self.progress), dtype=torch.double, device="cpu")}
        state |= {f"weight.{at}": x for at, x in enumerate(self.weights)}
        state |= {f"best.{at}": x for at, x in enumerate(self.best)}
        for at, moments in self.optimizer.state_dict()["state"].items():
            state |= {f"optimizer.{at}.{name}": x for name, x in moments.items()}
        return state

    def resume(self, state: Mapping[str, Tensor]) -> None:
        self.progress = _Progress(*state["progress"].tolist())
        saved = self.optimizer.state_dict()
        for at, weight in enumerate(self.weights):
            weight.copy_(state[f"weight.{at}"])
        self.best = [
            state[key] for at in range(len(self.weights)) if (key := f"best.{at}") in state
        ]
        for key in (x for x in state if x.startswith("optimizer.")):
            _, number, name = key.split(".")
            saved["state"].setdefault(int(number), {})[name] = state[key].clone()
        self.optimizer.load_state_dict(saved)
        logger.info("Fine-tuning goes on from step %d", self.progress.steps)

    def run(
        self, pairs: PairStream, dev: PairsOfRows | None, seed: int, snapshots: Snapshots | None
    ) -> None:
        state = snapshots.read() if snapshots else None
        if on_all_ranks(state is not None) and state:
            self.resume(state)
        elif dev:
            self.look_at(dev)
        progress = self.progress
        config = self.config
        by_length = partial(batches_by_length, config.batch_tokens)
        epoch = by_length if self.packed is None else self.packed.batches
        batches = pairs.batches(epoch, seed, int(progress.visit), int(progress.batches))
        checked = progress.steps
        saved = progress.seconds
        for percent in track(range(1, 101), "Fine-tuning the network"):
            while (share := progress.share_of(config, pairs.size)) < percent / 100:
                taken = list(islice(batches, config.accumulate * rank_count()))
                # Dropout follows from the step, so a run that is resumed ends as any other.
                torch.manual_seed(hash((seed, progress.steps, own_rank())))
                self.step(taken, share)
            if percent % _PERCENT_PER_CHECK or progress.steps == checked:
                continue
            checked = progress.steps
            if dev:
                self.look_at(dev)
                if progress.looks_since_best >= self.config.patience:
                    return
            is_due = progress.seconds - saved >= _SECONDS_PER_SNAPSHOT and percent < 100
            if snapshots and is_due and is_first_rank():
                snapshots.write(self.snapshot())
                saved = progress.seconds


def _expected_steps(config: FinetuneConfig, pairs: PairStream) -> float:
    """Roughly."""
    steps_per_epoch = pairs.size * _USUAL_PAIR / (config.batch_tokens * config.accumulate)
    budgets = config.steps, config.epochs * steps_per_epoch, config.minutes * _STEPS_PER_MINUTE
    return min(budget for budget in budgets if budget)


@torch.no_grad()
def finetune_network(
    network: Network,
    pairs: PairStream,
    config: FinetuneConfig,
    dtype: torch.dtype,
    seed: int,
    dev: PairsOfRows | None = None,
    snapshots: Snapshots | None = None,
    scratch: ScratchNetwork | None = None,
) -> int:
    """The weights stay in float32, and products are in `dtype`. Returns the pairs that it saw.

    With `dev`, it ends with the weights that did best there, which may be those that it began with.
    `scratch` says that the network is new and has no features, so that it can be trained packed.
    """
    model = network.model
    dtype = getattr(torch, config.precision) if config.precision else dtype
    if dtype == torch.float16 and network.device.type == "cpu":
        raise EbmtError("finetune.precision=float16 needs a GPU; choose bfloat16 or float32")
    for part in model.modules():
        if hasattr(part, "layerdrop"):  # a skipped layer has no states to read, and no gradient
            part.layerdrop = 0.0
    if config.method == "lora":
        torch.manual_seed(seed)
        with_adapters(model, config.lora_rank)
    packed = None
    if scratch is not None:
        is_long = _expected_steps(config, pairs) >= _STEPS_THAT_REPAY_COMPILING
        packed = PackedNetwork(model, scratch, config.batch_tokens, dtype, is_long)
    trainer = _Trainer(network, config, dtype, packed)
    trainer.run(pairs, dev if dev and dev[0] and config.patience else None, seed, snapshots)
    model.eval()
    for weight, best in zip(trainer.weights, trainer.best, strict=False):
        weight.copy_(best)
    if packed is not None:
        packed.finish()
    _require_finite(float(torch.stack([x.sum() for x in trainer.weights]).sum()))
    progress = trainer.progress
    logger.info("Fine-tuned the network for %d steps, on %d pairs", progress.steps, progress.pairs)
    if progress.looks_since_best:
        logger.warning("Its last steps gained nothing on dev, so earlier weights are kept")
    return int(progress.pairs)
