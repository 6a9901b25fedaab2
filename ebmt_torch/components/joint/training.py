"""Training the joint network, in one process or in several.

The network predicts each target word, and its *origin*: the source position that it translates. Its
softmax is *sampled*: a few hundred random words, the *negatives*, stand in for the vocabulary.

The sentence pairs are shuffled and cut into *steps* of about equal size, all planned before the
first one runs. On a GPU a step may be a few times larger, which is its *growth*. The word vectors
get sparse gradients and a lazy Adam, which moves only the rows that a step has used. The other
weights get AdamW.

With several processes, or *ranks*, each keeps its own share of the pairs: pair n belongs to rank
n % ranks. DistributedDataParallel averages the dense gradients. NCCL cannot add sparse ones, so the
ranks exchange the rows of the word vectors themselves.

A `Ragged` is a flat tensor of `values` that is cut into rows, one for each sentence, and
`take(a, i)` is `a[i]`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout
from torch.nn.parallel import DistributedDataParallel

from ebmt_torch.components.joint.network import JointConfig, JointModel
from ebmt_torch.components.joint.noise import PairNoise
from ebmt_torch.errors import EbmtError
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.hashing import scramble
from ebmt_torch.ops.lazy_adam import LazyAdam
from ebmt_torch.ops.parallel import process_count, process_number, sum_over_processes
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
_SOURCE = 0  # the index of this side, wherever a list or a tensor has both
_TARGET = 1


def _tables(network: JointModel) -> list[Tensor]:
    """Give the tables of word vectors, which take sparse gradients."""
    return [network.source_vectors, network.target_vectors, network.output_vectors]


class _Batch(NamedTuple):
    """The arguments of `JointModel.loss`."""

    source: Ragged
    target: Ragged
    origins: Ragged  # the source position that each target word translates
    negatives: tuple[Tensor, Tensor]  # sampled words, and their log expected counts
    noise: PairNoise


class _DenseLoss(nn.Module):
    """The network's loss, as a module that has only its dense parameters."""

    def __init__(self, network: JointModel) -> None:
        super().__init__()
        table_ids = {id(table) for table in _tables(network)}
        dense = [weights for weights in network.parameters() if id(weights) not in table_ids]
        self.dense = nn.ParameterList(dense)
        self._loss = network.loss

    def forward(self, make_batch: Callable[[], _Batch]) -> Tensor:
        batch = make_batch()
        return self._loss(batch.source, batch.target, batch.origins, batch.negatives, batch.noise)


def step_growth(config: JointConfig, device: torch.device, words: int) -> int:
    """Say how many times 768 words a step has. A small corpus needs all of its steps."""
    if config.growth:
        return config.growth
    plain_steps = words * config.epochs // _TOKENS_PER_STEP
    affordable = max(plain_steps // _LEAST_GROWN_STEPS, 1)
    return gpu_batch_factor(device, min(affordable, _MOST_GROWTH))


def _schedule(lengths: Tensor, config: JointConfig, factor: int) -> list[Tensor]:
    """Give the pairs of each step, from the lengths of their targets. A step's are about equal."""
    words_per_step = min(factor * _TOKENS_PER_STEP, int(lengths.sum()) // _LEAST_STEPS + 1)
    most_steps = max(config.max_steps // factor, 1)
    steps: list[Tensor] = []
    for _ in range(config.epochs):
        if len(steps) >= most_steps:
            break
        order = torch.randperm(len(lengths), device=lengths.device)
        parts = buckets(take(lengths, order), words_per_step, 1)
        for part in torch.randperm(len(parts), device=lengths.device).tolist():
            steps.append(take(order, parts[part]))
    return steps[:most_steps]


@dataclass(frozen=True)
class _Step:
    """This rank's part of a step. The host knows all its sizes, so it need not ask the device."""

    pairs: Tensor  # [B], on the device; numbered among those of all ranks
    totals: list[int]  # by side: how many words the pairs have
    longest: list[int]  # by side
    weight: float  # of the loss

    def rows_of(self, all_rows: Ragged, side: int) -> Ragged:
        """Pick the step's rows from this rank's, which are as long as the sentences of `side`."""
        rows = all_rows.select(self.pairs // process_count(), self.totals[side])
        return rows.knowing(longest=self.longest[side])


def _planned(schedule: list[Tensor], lengths: Tensor, device: torch.device) -> list[_Step]:
    """Work out this rank's part of each step.

    `lengths` [N, 2] are of both sides of all pairs, and lie on the host as `schedule` does.
    """
    ranks = process_count()
    shares = []
    weights = []
    for pairs in schedule:
        share = pairs[pairs % ranks == process_number()]
        if len(share):
            # The ranks' gradients are averaged, so this gives the mean over all words and </s>.
            predicted_words = int((take(lengths[:, _TARGET], pairs) + 1).sum())
            weights.append(ranks / predicted_words)
        else:
            # A rank with no pair in a step must still take part in it, with a weight of 0.
            share = share.new_full((1,), process_number())
            weights.append(0.0)
        shares.append(share)

    on_device = torch.cat(shares).to(device).split([len(share) for share in shares])  # one copy
    steps = []
    for share, pairs, weight in zip(shares, on_device, weights, strict=True):
        sizes = take(lengths, share)
        steps.append(_Step(pairs, sizes.sum(0).tolist(), sizes.amax(0).tolist(), weight))
    return steps


def _with_unknown_words(words: Ragged, counts: Tensor, draws: Tensor) -> Ragged:
    """Turn half the words that were seen once into <unk>, so that its vector is learned."""
    is_hidden = (draws < 0.5) & (take(counts, words.values) == 1)
    return words.with_values(words.values.masked_fill(is_hidden, UNK))


@torch.no_grad()
def _treat_unseen_as_unknown(
    network: JointModel, source_counts: Tensor, target_counts: Tensor
) -> None:
    """Give the weights of <unk> to the words that training has not seen, as theirs are random."""
    for table, counts in (
        (network.source_vectors, source_counts),
        (network.target_vectors, target_counts),
        (network.output_vectors, target_counts),
        (network.output_bias, target_counts),
    ):
        is_ordinary = positions(len(counts), counts) >= len(SPECIALS)
        table[(counts == 0) & is_ordinary] = table[UNK].clone()


class _TrainingPairs:
    """This rank's pairs with their origins, and the counts of the words on all ranks."""

    def __init__(
        self,
        source: Ragged,
        target: Ragged,
        rows: Tensor,
        origins_of: Callable[[Ragged, Ragged], Ragged],
    ) -> None:
        """`rows` are the pairs of the corpus that all the ranks together train on."""
        share = rows[process_number() :: process_count()]
        self.total = len(rows)
        source_size = max(int(source.values.max()) + 1, len(SPECIALS))
        target_size = max(int(target.values.max()) + 1, len(SPECIALS))
        self.source = source[share].long()
        self.target = target[share].long()
        self.origins = origins_of(self.source, self.target)
        self.source_counts = count_values(self.source.values, source_size)
        self.target_counts = count_values(self.target.values, target_size)
        sum_over_processes(self.source_counts, self.target_counts)  # over the ranks, in place

        # How often the network will predict each target word. Half of the rarest become <unk>.
        self.output_counts = self.target_counts.float() + 0.1
        self.output_counts[UNK] += (self.target_counts == 1).sum() / 2
        self.output_counts[[BOS, EOS]] += len(rows)

        # The sampled softmax draws its words from the flattened unigram distribution.
        flattened = self.output_counts.double() ** 0.75
        probs = flattened / flattened.sum()
        self._cumulative_probs = probs.cumsum(0)[:-1]
        self._log_expected = (_NOISE_WORDS * probs).log().float()

    def batch(self, number: int, step: _Step, seed: Tensor, masks: Tensor) -> _Batch:
        """Make the batch of the step with this number. `masks` are those of dropout."""
        noise = PairNoise(scramble(step.pairs + number * self.total) + seed, masks)
        source = step.rows_of(self.source, _SOURCE)
        source = _with_unknown_words(source, self.source_counts, noise.probs(source, "blur 0"))
        target = step.rows_of(self.target, _TARGET)
        target = _with_unknown_words(target, self.target_counts, noise.probs(target, "blur 1"))
        origins = step.rows_of(self.origins, _TARGET)

        draws = self._cumulative_probs.new_empty(_NOISE_WORDS).uniform_()
        samples = torch.searchsorted(self._cumulative_probs, draws)
        negatives = (samples, take(self._log_expected, samples))
        return _Batch(source, target, origins, negatives, noise)


def _descend(network: JointModel, pairs: _TrainingPairs, steps: list[_Step], peak: float) -> None:
    """Run the steps, with a learning rate that rises quickly to `peak` and then falls to 0."""
    config = network.config
    device = pairs.output_counts.device
    seed = torch.randint(1 << 62, (), device=device)
    masks = dropout(pairs.output_counts.new_ones(_MASKS, config.embedding), config.dropout)
    local_loss = _DenseLoss(network)
    table_optimizer = LazyAdam(_tables(network), _WEIGHT_DECAY)
    loss_of = DistributedDataParallel(local_loss) if process_count() > 1 else local_loss
    with device:
        optimizer = torch.optim.AdamW(local_loss.dense, weight_decay=_WEIGHT_DECAY, fused=True)
    for number, step in enumerate(track(steps, "Training the joint model")):
        warm_up = (number + 1) / _LEAST_STEPS
        decay = 1 - number / len(steps)
        rate = peak * min(warm_up, decay)
        loss = loss_of(partial(pairs.batch, number, step, seed, masks)) * step.weight
        loss.backward()
        if number % _STEPS_PER_POINT == 0:  # the only read from the device
            record("joint_model/loss", loss.item())
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
        optimizer.zero_grad()
        table_optimizer.step(rate)


def fit_network(
    network: JointModel,
    source: Ragged,
    target: Ragged,
    origins_of: Callable[[Ragged, Ragged], Ragged],
    seed: int = 0,
    factor: int = 1,
) -> None:
    """Train the network afresh on pairs of word ids, and leave torch's generator as it was.

    `origins_of(source, target)` gives the source position that each target word translates. Steps
    have `factor` times the usual words, and then a slightly higher learning rate.
    """
    config = network.config
    device = source.values.device
    ranks = process_count()
    rows = sample_rows(target, config.max_steps * _TOKENS_PER_STEP)
    if len(rows) < ranks:
        raise EbmtError(f"{ranks} ranks need as many pairs; there are {len(rows)}")
    lengths = take(torch.stack([source.lengths, target.lengths], 1), rows).cpu()
    pairs = _TrainingPairs(source, target, rows, origins_of)
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus), torch.enable_grad():
        torch.manual_seed(seed if config.seed is None else config.seed)
        network.initialize(len(pairs.source_counts), pairs.output_counts)
        steps = _planned(_schedule(lengths[:, _TARGET], config, factor), lengths, device)
        _descend(network, pairs, steps, config.learning_rate * factor**_RATE_POWER)
    _treat_unseen_as_unknown(network, pairs.source_counts, pairs.target_counts)
