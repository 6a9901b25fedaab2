"""Training the joint network, on one rank or on several.

Each rank keeps its own share of the pairs. DistributedDataParallel averages the dense gradients.
NCCL cannot add sparse ones, so the ranks exchange the rows of the embeddings themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout
from torch.nn.parallel import DistributedDataParallel

from ebmt_torch.components.joint.network import JointConfig, JointModel
from ebmt_torch.components.joint.noise import PairNoise
from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.hashing import scramble
from ebmt_torch.ops.lazy_adam import LazyAdam
from ebmt_torch.ops.parallel import add_up, own_rank, rank_count
from ebmt_torch.ops.ragged import Ragged, buckets, count_values, positions, sample_rows, take
from ebmt_torch.progress import record, track
from ebmt_torch.text.vocabulary import BOS, EOS, SPECIALS, UNK

_NOISE_WORDS = 256  # that the sampled softmax draws in a step
_TOKENS_PER_STEP = 768  # target words, on a CPU
_LEAST_STEPS = 16  # in an epoch, and in the warm-up
_STEPS_PER_POINT = 50  # of the loss curve; each point waits for the device
_MASKS = 4096  # dropout masks, made once and then chosen from
_WEIGHT_DECAY = 0.05  # of AdamW
_MOST_GROWTH = 4  # of a step on a GPU; larger steps lose BLEU
_LEAST_GROWN_STEPS = 2000  # steps only grow while this many remain
_RATE_POWER = 1 / 8  # of the growth, in the learning rate; the usual square root loses BLEU


def _tables(network: JointModel) -> list[Tensor]:
    return [network.source_vectors, network.target_vectors, network.output_vectors]


class _DenseLoss(nn.Module):
    """The network's loss, as a module that has only its dense parameters."""

    def __init__(self, network: JointModel) -> None:
        super().__init__()
        dense = [p for p in network.parameters() if all(p is not x for x in _tables(network))]
        self.dense = nn.ParameterList(dense)
        self._loss = network.loss

    def forward(self, batch: Callable[[], tuple[Any, ...]]) -> Tensor:
        return self._loss(*batch())


def step_growth(config: JointConfig, device: torch.device, words: int) -> int:
    """How many times 768 words a step has. A small corpus needs all of its steps."""
    most = max(words * config.epochs // (_TOKENS_PER_STEP * _LEAST_GROWN_STEPS), 1)
    return config.growth or growth(device, min(most, _MOST_GROWTH))


def _schedule(lengths: Tensor, config: JointConfig, factor: int) -> list[Tensor]:
    """The rows of each step."""
    budget = min(factor * _TOKENS_PER_STEP, int(lengths.sum()) // _LEAST_STEPS + 1)
    steps: list[Tensor] = []
    most = max(config.max_steps // factor, 1)
    for _ in range(config.epochs):
        if len(steps) < most:
            order = torch.randperm(len(lengths), device=lengths.device)
            parts = buckets(take(lengths, order), budget, 1)
            shuffled = torch.randperm(len(parts), device=lengths.device).tolist()
            steps += [take(order, parts[at]) for at in shuffled]
    return steps[:most]


@dataclass(frozen=True)
class _Step:
    """This rank's part of a step. The host knows all its sizes, so it need not ask the device."""

    pairs: Tensor  # [B], on the device; numbered among those of all ranks
    totals: list[int]  # the words of their sources and of their targets
    longest: list[int]
    weight: float  # of the loss

    def rows_of(self, side: Ragged, number: int) -> Ragged:
        rows = side.select(self.pairs // rank_count(), self.totals[number])
        return rows.knowing(longest=self.longest[number])


def _planned(schedule: list[Tensor], lengths: Tensor, device: torch.device) -> list[_Step]:
    """`lengths` [N, 2] are of both sides of all pairs, and lie on the host as `schedule` does."""
    ranks = rank_count()
    owns = [pairs[pairs % ranks == own_rank()] for pairs in schedule]
    weights = [
        ranks * bool(len(own)) / int((take(lengths[:, 1], pairs) + 1).sum())
        for pairs, own in zip(schedule, owns, strict=True)
    ]
    # A rank with no pair in a step must still take part in it, with a weight of 0.
    owns = [own if len(own) else own.new_full((1,), own_rank()) for own in owns]
    moved = torch.cat(owns).to(device).split(list(map(len, owns)))
    sizes = (take(lengths, own) for own in owns)
    return [
        _Step(pairs, size.sum(0).tolist(), size.amax(0).tolist(), weight)
        for pairs, size, weight in zip(moved, sizes, weights, strict=True)
    ]


def _blurred(words: Ragged, frequency: Tensor, probs: Tensor) -> Ragged:
    """Half the words seen once become <unk>, which so learns what new words are like."""
    hidden = (probs < 0.5) & (take(frequency, words.values) == 1)
    return words.with_values(words.values.masked_fill(hidden, UNK))


@torch.no_grad()
def _treat_unseen_as_unknown(network: JointModel, source: Tensor, target: Tensor) -> None:
    tables = *_tables(network), network.output_bias
    for table, seen in zip(tables, (source, target, target, target), strict=True):
        table[(seen == 0) & (positions(len(seen), seen) >= len(SPECIALS))] = table[UNK].clone()


class _TrainingPairs:
    """This rank's pairs with their origins, and the counts of the words on all ranks."""

    def __init__(
        self,
        source: Ragged,
        target: Ragged,
        rows: Tensor,
        origins_of: Callable[[Ragged, Ragged], Ragged],
    ) -> None:
        mine = rows[own_rank() :: rank_count()]
        self.total = len(rows)
        sizes = [max(int(side.values.max()) + 1, len(SPECIALS)) for side in (source, target)]
        self.sides = source[mine].long(), target[mine].long()
        self.origins = origins_of(*self.sides)
        self.seen = [count_values(x.values, n) for x, n in zip(self.sides, sizes, strict=True)]
        add_up(*self.seen)
        # How often the network will predict each target word. Half of the rarest become <unk>.
        self.counts = self.seen[1].float() + 0.1
        self.counts[UNK] += (self.seen[1] == 1).sum() / 2
        self.counts[[BOS, EOS]] += len(rows)
        # The sampled softmax draws its words from the flattened unigram distribution.
        unigram = self.counts.double() ** 0.75 / (self.counts.double() ** 0.75).sum()
        self._cumulative = unigram.cumsum(0)[:-1]
        self._expected = (_NOISE_WORDS * unigram).log().float()

    def batch(self, number: int, step: _Step, seed: Tensor, masks: Tensor) -> tuple[Any, ...]:
        """The arguments of `JointModel.loss`, for the step with this number."""
        noise = PairNoise(scramble(step.pairs + number * self.total) + seed, masks)
        sides = (step.rows_of(side, n) for n, side in enumerate(self.sides))
        words = [
            _blurred(side, frequency, noise.probs(side, f"blur {n}"))
            for n, (side, frequency) in enumerate(zip(sides, self.seen, strict=True))
        ]
        draws = self._cumulative.new_empty(_NOISE_WORDS).uniform_()
        samples = torch.searchsorted(self._cumulative, draws)
        return (
            *words,
            step.rows_of(self.origins, 1),
            (samples, take(self._expected, samples)),
            noise,
        )


def _descend(network: JointModel, pairs: _TrainingPairs, steps: list[_Step], peak: float) -> None:
    """AdamW, with a learning rate that rises quickly to `peak` and then falls to 0."""
    config = network.config
    device = pairs.counts.device
    seed = torch.randint(1 << 62, (), device=device)
    masks = dropout(pairs.counts.new_ones(_MASKS, config.embedding), config.dropout)
    alone = _DenseLoss(network)
    lazy = LazyAdam(_tables(network), _WEIGHT_DECAY)
    loss_of = DistributedDataParallel(alone) if rank_count() > 1 else alone
    with device:
        optimizer = torch.optim.AdamW(alone.dense, weight_decay=_WEIGHT_DECAY, fused=True)
    for number, step in enumerate(track(steps, "Training the joint model")):
        rate = peak * min((number + 1) / _LEAST_STEPS, 1 - number / len(steps))
        loss = loss_of(partial(pairs.batch, number, step, seed, masks)) * step.weight
        loss.backward()
        if number % _STEPS_PER_POINT == 0:  # the only read from the device
            record("joint_model/loss", loss.item())
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
        optimizer.zero_grad()
        lazy.step(rate)


def fit_network(
    network: JointModel,
    source: Ragged,
    target: Ragged,
    origins_of: Callable[[Ragged, Ragged], Ragged],
    seed: int = 0,
    factor: int = 1,
) -> None:
    """Train it afresh. Steps have `factor` times the usual words, and a slightly higher rate."""
    config = network.config
    device = source.values.device
    ranks = rank_count()
    rows = sample_rows(target, config.max_steps * _TOKENS_PER_STEP)
    if len(rows) < ranks:
        raise EbmtError(f"{ranks} ranks need as many pairs; there are {len(rows)}")
    lengths = take(torch.stack([source.lengths, target.lengths], 1), rows).cpu()
    pairs = _TrainingPairs(source, target, rows, origins_of)
    with torch.random.fork_rng([device] * (device.type == "cuda")), torch.enable_grad():
        torch.manual_seed(seed if config.seed is None else config.seed)
        network.initialize(len(pairs.seen[0]), pairs.counts)
        steps = _planned(_schedule(lengths[:, 1], config, factor), lengths, device)
        _descend(network, pairs, steps, config.learning_rate * factor**_RATE_POWER)
    _treat_unseen_as_unknown(network, *pairs.seen)
