"""Training a network on a corpus, for so many steps or minutes, in a plain PyTorch loop.

The *budget* is a number of steps, epochs or minutes. The learning rate rises over the first part of
it, and then falls to 0. After each tenth of the budget, the trainer checks the loss on dev, keeps
the best weights so far, and may write a *snapshot* from which a killed run goes on.

A *rank* is one process of a distributed run. Each takes its share of a step's batches.

`Network` wraps a Hugging Face model. `PairsOfRows` is a list of inputs and a list of outputs, in
subword ids, and a `PairStream` gives endless batches of those. *Dev* is the development set. A
`PackedNetwork` is a faster forward pass for a network from scratch, with several pairs in each row.
*Feature modules* are small parts of our own inside the model, under the attribute `FEATURES`, and
they may add a `feature_loss`.
"""

import logging
import math
import time
from collections.abc import Iterator, Mapping, Sequence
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
    Batcher,
    PairStream,
    batches_by_length,
    selected,
    sizes_of,
)
from ebmt_torch.ops.losses import mean_cross_entropy
from ebmt_torch.ops.muon import ADAM_BETAS, Muon
from ebmt_torch.ops.parallel import (
    from_first_process,
    in_all_processes,
    is_first_process,
    process_count,
    process_number,
)
from ebmt_torch.ops.ragged import Ragged, buckets
from ebmt_torch.progress import record, track

logger = logging.getLogger(__name__)

_WARM_UP = 0.03  # the share of the budget in which the learning rate rises
_LARGEST_GRADIENT = 1.0  # the norm that gradients are clipped to
_STEPS_PER_POINT = 10  # the loss is recorded once in so many steps, as that waits for the device
_PERCENT_PER_CHECK = 10  # of the budget, between two checks on dev
_SECONDS_PER_SNAPSHOT = 60  # the least time between two, as each is up to 4 times the network
_STEPS_THAT_REPAY_COMPILING = 500  # a shorter run is not compiled
_USUAL_PAIR = 30  # the subwords of a typical pair, for estimating the number of steps
_STEPS_PER_MINUTE = 200  # of a small network on a CPU
_T5_RATE = 3e-4  # T5's weights are much larger than those of others
_OTHER_RATE = 5e-5  # the default peak of the learning rate for any other network
_LORA_SPEED = 4  # an adapter starts at 0 and has few weights, so its rate is this much higher


@dataclass
class FinetuneConfig:
    """The keys under `model.finetune`."""

    # Training stops at the first of the next three. With none of them, the network is frozen.
    steps: int = 0  # stop after so many steps; 0 sets no such limit
    epochs: float = 0.0  # stop after so many passes over the corpus; 0 sets no such limit
    minutes: float = 0.0  # stop after so many minutes of steps; 0 sets no such limit
    sample_words: int = 0  # learn from evenly spaced pairs with so many source words; 0 takes all
    # LayerDrop is always off.
    dropout: bool = True  # use dropout, at the rate that the network's own config sets
    label_smoothing: float = 0.0  # the share of a target's probability that goes to all subwords
    optimizer: str = "adam"  # `adam`, or `muon`, which suits a new network
    learning_rate: float | None = None  # the peak; by default 3e-4 for T5, else 5e-5; 4x for LoRA
    weight_decay: float = 0.0  # how strongly each step shrinks the weights
    batch_tokens: int = 1024  # subwords of both sides in a batch, on each rank
    accumulate: int = 1  # batches whose gradients make one step
    method: str = "full"  # `full` trains all weights, and `lora` only low-rank adapters
    lora_rank: int = 16  # the rank of those adapters
    # The weights stay in float32. `float16` needs a GPU, and has not been run.
    precision: str | None = None  # of the matrix products; by default `network_precision`
    patience: int = 3  # stop after so many checks on dev that gain nothing; 0 never checks

    def __post_init__(self) -> None:
        for key in ("steps", "epochs", "minutes", "sample_words", "weight_decay", "patience"):
            require_at_least(0, **{f"finetune.{key}": getattr(self, key)})
        for key in ("batch_tokens", "accumulate", "lora_rank"):
            require_at_least(1, **{f"finetune.{key}": getattr(self, key)})
        # This is negative unless the smoothing is from 0 to 1.
        smoothing = min(self.label_smoothing, 1 - self.label_smoothing)
        require_at_least(0, **{"finetune.label_smoothing": smoothing})
        require_choice("finetune.method", self.method, ("full", "lora"))
        require_choice("finetune.optimizer", self.optimizer, ("adam", "muon"))
        if self.precision is not None:
            require_choice("finetune.precision", self.precision, ("float32", "bfloat16", "float16"))

    @property
    def is_wanted(self) -> bool:
        """Whether there is any budget to train with."""
        return bool(self.steps or self.epochs or self.minutes)


class Snapshots(Protocol):
    """Where a run keeps its state, so that it can go on after a kill."""

    def read(self) -> dict[str, Any] | None: ...

    def write(self, state: Mapping[str, Any]) -> None: ...


@dataclass
class _Progress:
    """How far a run has come. A snapshot holds these as floats, in this order."""

    steps: float = 0
    pairs: float = 0
    seconds: float = 0  # spent on steps
    best_loss: float = math.inf  # on dev
    checks_since_best: float = 0
    visit: float = 0  # these two say where the stream of batches stands
    batches: float = 0

    def share_spent(self, config: FinetuneConfig, corpus_size: int) -> float:
        """Gives the share of the budget that is spent. Training stops when it reaches 1."""
        shares = []
        if config.steps:
            shares.append(self.steps / config.steps)
        if config.epochs:
            shares.append(self.pairs / corpus_size / config.epochs)
        if config.minutes:
            shares.append(self.seconds / 60 / config.minutes)
        # The first rank's clock decides, so that all ranks stop together.
        return from_first_process(max(shares))


def _require_finite(value: float) -> float:
    if not math.isfinite(value):
        raise EbmtError("fine-tuning diverged; lower model.finetune.learning_rate")
    return value


def _peak_rate(model: Any, config: FinetuneConfig) -> float:
    """Gives the highest learning rate of the run."""
    if config.learning_rate:
        return config.learning_rate
    rate = _T5_RATE if "t5" in model.config.model_type else _OTHER_RATE
    if config.method == "lora":
        return rate * _LORA_SPEED
    return rate


def _optimizer(
    model: Any, weights: list[Tensor], config: FinetuneConfig, rate: float
) -> torch.optim.Optimizer:
    if config.optimizer == "adam":
        decay = config.weight_decay
        return torch.optim.AdamW(weights, rate, ADAM_BETAS, weight_decay=decay, fused=True)

    # Muon is for the layers' own matrices. It leaves the rest to Adam: vectors, our feature
    # modules, and the tables that have a row for each subword or position.
    adam_modules: list[Any] = [x for x in model.modules() if isinstance(x, torch.nn.Embedding)]
    adam_modules.append(model.get_output_embeddings())
    adam_modules.append(getattr(model, FEATURES, None))
    for_adam = {weight for weight in weights if weight.dim() != 2}
    for module in adam_modules:
        if module is not None:
            for_adam.update(module.parameters())
    matrices = [weight for weight in weights if weight not in for_adam]
    others = [weight for weight in weights if weight in for_adam]
    return Muon(matrices, others, rate, config.weight_decay)


def _output_subwords(pairs: PairsOfRows) -> int:
    _, outputs = pairs
    return sum(len(output) for output in outputs)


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
        self.weights = [weight for weight in network.model.parameters() if weight.requires_grad]
        self.peak_rate = _peak_rate(network.model, config)
        with network.device:
            self.optimizer = _optimizer(network.model, self.weights, config, self.peak_rate)
        # Small gradients would vanish in float16, so the loss is scaled up for them.
        self.scaler = torch.GradScaler(network.device.type, enabled=dtype == torch.float16)
        self.local_model: Any = network.model if packed is None else packed
        self.model: Any = self.local_model  # as wrapped to share gradients with any other ranks
        if process_count() > 1:
            self.model = DistributedDataParallel(self.local_model)
        self.progress = _Progress()
        self.best_weights: list[Tensor] = []  # on the CPU; empty until dev is checked

    def _loss(self, pairs: PairsOfRows, smoothing: float = 0.0) -> Tensor:
        """Gives the mean cross-entropy of the subwords of the outputs."""
        # The ranks need to meet only for gradients.
        model = self.model if torch.is_grad_enabled() else self.local_model
        if self.packed is not None:
            loss: Tensor = model(pairs, smoothing)
            return loss
        inputs, outputs = pairs
        device = self.network.device
        is_mixed = self.dtype != torch.float32
        with torch.autocast(device.type, dtype=self.dtype if is_mixed else None, enabled=is_mixed):
            logits, places = self.network.padded_logits(inputs, outputs, model)
        targets = Ragged.from_lists(outputs, device).values
        return mean_cross_entropy(logits, places, targets, smoothing)

    @torch.enable_grad()
    def step(self, batches: Sequence[Batch], share_spent: float) -> None:
        """Updates the weights once, from the `batches` of all ranks."""
        progress = self.progress
        start = time.monotonic()
        rising = 0.1 + share_spent / _WARM_UP
        falling = 1 - share_spent
        for group in self.optimizer.param_groups:
            group["lr"] = self.peak_rate * min(rising, falling)
        self.model.train(self.config.dropout)
        if hasattr(self.network.model, FEATURES):  # our modules train even with dropout off
            getattr(self.network.model, FEATURES).train()

        local_batches = batches[process_number() :: process_count()]
        for batch in local_batches:
            # The ranks exchange their gradients once a step, with the last batch.
            defers_exchange = process_count() > 1 and batch is not local_batches[-1]
            with self.model.no_sync() if defers_exchange else nullcontext():
                loss = self._loss(batch.pairs, self.config.label_smoothing)
                total = (loss + self.network.feature_loss) / len(local_batches)
                self.scaler.scale(total).backward()
        self.scaler.unscale_(self.optimizer)
        torch.nn.utils.clip_grad_norm_(self.weights, _LARGEST_GRADIENT)
        self.scaler.step(self.optimizer)
        self.scaler.update()
        self.optimizer.zero_grad()

        if progress.steps % _STEPS_PER_POINT == 0:
            record("network/loss", _require_finite(loss.item()))
        progress.steps += 1
        for batch in batches:
            inputs, _ = batch.pairs
            progress.pairs += len(inputs)
        progress.visit = batches[-1].visit
        progress.batches = batches[-1].done
        progress.seconds += time.monotonic() - start

    def check(self, dev: PairsOfRows) -> None:
        """Takes the loss on dev, and keeps a copy of the weights if it is the lowest so far."""
        self.model.eval()
        groups = buckets(sizes_of(dev), self.config.batch_tokens, power=1)  # of like length
        parts = [selected(dev, rows.tolist()) for rows in groups]
        total = sum(self._loss(part) * _output_subwords(part) for part in parts)
        loss = from_first_process(float(total) / _output_subwords(dev))
        _require_finite(loss)
        progress = self.progress
        logger.info("After %d steps, the network's loss on dev is %.3f", progress.steps, loss)
        record("network/dev_loss", loss)
        progress.checks_since_best += 1
        if loss < progress.best_loss:
            progress.best_loss = loss
            progress.checks_since_best = 0
            self.best_weights = [weight.to("cpu", copy=True) for weight in self.weights]

    def snapshot(self) -> dict[str, Tensor]:
        """Gives all that `resume` needs, as named tensors."""
        state = {"progress": torch.tensor(astuple(self.progress), dtype=torch.double, device="cpu")}
        for number, weight in enumerate(self.weights):
            state[f"weight.{number}"] = weight
        for number, weight in enumerate(self.best_weights):
            state[f"best.{number}"] = weight
        for number, moments in self.optimizer.state_dict()["state"].items():
            for name, moment in moments.items():
                state[f"optimizer.{number}.{name}"] = moment
        return state

    def resume(self, state: Mapping[str, Tensor]) -> None:
        """Goes back to the state of a `snapshot`."""
        self.progress = _Progress(*state["progress"].tolist())
        self.best_weights = []
        for number, weight in enumerate(self.weights):
            weight.copy_(state[f"weight.{number}"])
            if f"best.{number}" in state:
                self.best_weights.append(state[f"best.{number}"])
        optimizer_state = self.optimizer.state_dict()
        for key in state:
            if key.startswith("optimizer."):
                _, weight_number, name = key.split(".")
                moments = optimizer_state["state"].setdefault(int(weight_number), {})
                moments[name] = state[key].clone()
        self.optimizer.load_state_dict(optimizer_state)
        logger.info("Fine-tuning goes on from step %d", self.progress.steps)

    def _batches(self, pairs: PairStream, seed: int) -> Iterator[Batch]:
        """Gives the endless stream of batches, from where the run stands."""
        batcher: Batcher
        if self.packed is None:
            batcher = partial(batches_by_length, self.config.batch_tokens)
        else:
            batcher = self.packed.batches
        return pairs.batches(batcher, seed, int(self.progress.visit), int(self.progress.batches))

    def _train_until(
        self, share: float, batches: Iterator[Batch], corpus_size: int, seed: int
    ) -> None:
        """Takes steps until this share of the budget is spent."""
        while True:
            share_spent = self.progress.share_spent(self.config, corpus_size)
            if share_spent >= share:
                return
            step_batches = list(islice(batches, self.config.accumulate * process_count()))
            # Dropout is seeded by the step's number, so a resumed run ends as an unbroken one does.
            torch.manual_seed(hash((seed, self.progress.steps, process_number())))
            self.step(step_batches, share_spent)

    def run(
        self, pairs: PairStream, dev: PairsOfRows | None, seed: int, snapshots: Snapshots | None
    ) -> None:
        """Trains until the budget is spent, or until the loss on dev stops falling."""
        state = snapshots.read() if snapshots else None
        all_have_snapshot = in_all_processes(state is not None)
        if all_have_snapshot and state:
            self.resume(state)
        elif dev:
            self.check(dev)  # the weights that it starts with may stay the best

        progress = self.progress
        batches = self._batches(pairs, seed)
        steps_at_check = progress.steps
        seconds_at_snapshot = progress.seconds
        for percent in track(range(1, 101), "Fine-tuning the network"):
            self._train_until(percent / 100, batches, pairs.size, seed)
            if percent % _PERCENT_PER_CHECK != 0 or progress.steps == steps_at_check:
                continue
            steps_at_check = progress.steps
            if dev:
                self.check(dev)
                if progress.checks_since_best >= self.config.patience:
                    return
            is_due = progress.seconds - seconds_at_snapshot >= _SECONDS_PER_SNAPSHOT
            if snapshots and is_due and percent < 100 and is_first_process():
                snapshots.write(self.snapshot())
                seconds_at_snapshot = progress.seconds


def _expected_steps(config: FinetuneConfig, pairs: PairStream) -> float:
    """Roughly estimates how many steps the budget allows."""
    steps_per_epoch = pairs.size * _USUAL_PAIR / (config.batch_tokens * config.accumulate)
    limits = [config.steps, config.epochs * steps_per_epoch, config.minutes * _STEPS_PER_MINUTE]
    return min(limit for limit in limits if limit)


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
    """Trains the network in place, and returns how many pairs it saw.

    The weights stay in float32, and matrix products are in `dtype` unless the config names another.
    With `dev`, it ends with the weights that did best there, which may be those that it began with.
    `scratch` says that the network is new and has no features, so that it can be trained *packed*,
    with several pairs in each row of a batch.
    """
    model = network.model
    if config.precision:
        dtype = getattr(torch, config.precision)
    if dtype == torch.float16 and network.device.type == "cpu":
        raise EbmtError("finetune.precision=float16 needs a GPU; choose bfloat16 or float32")
    for module in model.modules():
        if hasattr(module, "layerdrop"):  # a skipped layer has no states to read, and no gradient
            module.layerdrop = 0.0
    if config.method == "lora":
        torch.manual_seed(seed)
        with_adapters(model, config.lora_rank)
    packed = None
    if scratch is not None:
        is_long = _expected_steps(config, pairs) >= _STEPS_THAT_REPAY_COMPILING
        packed = PackedNetwork(model, scratch, config.batch_tokens, dtype, is_long)
    has_dev_pairs = dev is not None and len(dev[0]) > 0
    if not has_dev_pairs or not config.patience:
        dev = None

    trainer = _Trainer(network, config, dtype, packed)
    trainer.run(pairs, dev, seed, snapshots)
    model.eval()
    for weight, best in zip(trainer.weights, trainer.best_weights, strict=False):
        weight.copy_(best)
    if packed is not None:
        packed.finish()
    # The sum of all the weights is finite only if each of them is.
    weight_sums = torch.stack([weight.sum() for weight in trainer.weights])
    _require_finite(float(weight_sums.sum()))
    progress = trainer.progress
    logger.info("Fine-tuned the network for %d steps, on %d pairs", progress.steps, progress.pairs)
    if progress.checks_since_best:
        logger.warning("Its last steps gained nothing on dev, so earlier weights are kept")
    return int(progress.pairs)
