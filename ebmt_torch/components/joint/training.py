"""Training the joint network, on one rank or on several.

Each rank keeps its own share of the pairs. DistributedDataParallel averages the dense gradients.
NCCL cannot add sparse ones, so the ranks exchange the rows of the embeddings themselves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout
from torch.nn.parallel import DistributedDataParallel

from ebmt_torch.components.joint.luck import Luck
from ebmt_torch.components.joint.network import JointConfig, JointModel
from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.hashing import scramble
from ebmt_torch.ops.lazy_adam import LazyAdam
from ebmt_torch.ops.parallel import add_up, own_rank, rank_count
from ebmt_torch.ops.ragged import Ragged, buckets, count_values, positions, sample_rows, take
from ebmt_torch.progress import record, track
from ebmt_torch.text.vocabulary import BOS, EOS, SPECIALS, UNK

_NOISE_WORDS, _TOKENS_PER_STEP, _LEAST_STEPS = 256, 768, 16  # the last for each epoch
_STEPS_PER_POINT, _MASKS, _WEIGHT_DECAY = 50, 4096, 0.05


def _tables(network: JointModel) -> list[Tensor]:
    return [network.source_vectors, network.target_vectors, network.output_vectors]


class _DenseLoss(nn.Module):
    """The network's loss, as a module that has only its dense parameters."""

    def __init__(self, network: JointModel) -> None:
        super().__init__()
        dense = [p for p in network.parameters() if all(p is not x for x in _tables(network))]
        self.dense, self._loss = nn.ParameterList(dense), network.loss

    def forward(self, batch: Callable[[], tuple[Any, ...]]) -> Tensor:
        return self._loss(*batch())


def _schedule(lengths: Tensor, config: JointConfig) -> list[Tensor]:
    """The rows of each step."""
    budget = min(_TOKENS_PER_STEP, int(lengths.sum()) // _LEAST_STEPS + 1)
    steps: list[Tensor] = []
    for _ in range(config.epochs):
        if len(steps) < config.max_steps:
            order = torch.randperm(len(lengths), device=lengths.device)
            parts = buckets(take(lengths, order), budget, 1)
            shuffled = torch.randperm(len(parts), device=lengths.device).tolist()
            steps += [take(order, parts[at]) for at in shuffled]
    return steps[: config.max_steps]


def _blurred(words: Ragged, frequency: Tensor, chances: Tensor) -> Ragged:
    """Half the words seen once become <unk>, which so learns what new words are like."""
    hidden = (chances < 0.5) & (take(frequency, words.values) == 1)
    return words.with_values(words.values.masked_fill(hidden, UNK))


@torch.no_grad()
def _treat_unseen_as_unknown(network: JointModel, source: Tensor, target: Tensor) -> None:
    tables = *_tables(network), network.output_bias
    for table, seen in zip(tables, (source, target, target, target), strict=True):
        table[(seen == 0) & (positions(len(seen), seen) >= len(SPECIALS))] = table[UNK].clone()


def fit_network(
    network: JointModel,
    source: Ragged,
    target: Ragged,
    origins_of: Callable[[Ragged, Ragged], Ragged],
    seed: int = 0,
) -> None:
    config, device, ranks = network.config, source.values.device, rank_count()
    rows = sample_rows(target, config.max_steps * _TOKENS_PER_STEP)
    if len(rows) < ranks:
        raise EbmtError(f"{ranks} ranks need as many pairs; there are {len(rows)}")
    lengths, mine = take(target.lengths, rows), rows[own_rank() :: ranks]
    sizes = [max(int(side.values.max()) + 1, len(SPECIALS)) for side in (source, target)]
    source, target = source[mine].long(), target[mine].long()
    origins = origins_of(source, target)
    seen = [count_values(x.values, size) for x, size in zip((source, target), sizes, strict=True)]
    add_up(*seen)
    counts = seen[1].float() + 0.1
    counts[UNK] += (seen[1] == 1).sum() / 2
    counts[[BOS, EOS]] += len(rows)
    noise = counts.double() ** 0.75 / (counts.double() ** 0.75).sum()
    ladder, expected = noise.cumsum(0)[:-1], (_NOISE_WORDS * noise).log().float()

    def batch(step: int, pairs: Tensor) -> tuple[Any, ...]:
        luck = Luck(scramble(pairs + step * len(rows)) + salt, masks)
        sides = source[pairs // ranks], target[pairs // ranks]
        words = [
            _blurred(side, frequency, luck.chances(side, f"blur {n}"))
            for n, (side, frequency) in enumerate(zip(sides, seen, strict=True))
        ]
        samples = torch.searchsorted(ladder, ladder.new_empty(_NOISE_WORDS).uniform_())
        return *words, origins[pairs // ranks], (samples, take(expected, samples)), luck

    with torch.random.fork_rng([device] * (device.type == "cuda")), torch.enable_grad():
        torch.manual_seed(seed if config.seed is None else config.seed)
        network.initialize(sizes[0], counts)
        steps, salt = _schedule(lengths, config), torch.randint(1 << 62, (), device=device)
        masks = dropout(counts.new_ones(_MASKS, config.embedding), config.dropout)
        alone, lazy = _DenseLoss(network), LazyAdam(_tables(network), _WEIGHT_DECAY)
        loss_of = DistributedDataParallel(alone) if ranks > 1 else alone
        with device:
            optimizer = torch.optim.AdamW(alone.dense, weight_decay=_WEIGHT_DECAY, fused=True)
        for step, pairs in enumerate(track(steps, "Training the joint model")):
            rate = config.learning_rate * min((step + 1) / _LEAST_STEPS, 1 - step / len(steps))
            own = pairs[pairs % ranks == own_rank()]
            # A rank with no pair in this step must still take part in it.
            weight = ranks * bool(len(own)) / (take(lengths, pairs) + 1).sum()
            loss = loss_of(partial(batch, step, own if len(own) else pairs.new_zeros(1))) * weight
            loss.backward()
            if step % _STEPS_PER_POINT == 0:
                record("joint_model/loss", loss.item())
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
            optimizer.zero_grad()
            lazy.step(rate)
    _treat_unseen_as_unknown(network, *seen)
