"""Fitting the corrections and the ranking weights to fixed lists, by expected BLEU."""

import logging
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ebmt_torch.components.corrections.component import Corrections
from ebmt_torch.ops.bleu import ORDER, log_bleu
from ebmt_torch.ops.parallel import add_up, from_first_rank, own_rank, rank_count
from ebmt_torch.ops.ragged import Ragged, evenly, positions, take
from ebmt_torch.ops.segments import segment_log_softmax, top_per_segment
from ebmt_torch.progress import record, track
from ebmt_torch.search.decoder import LENGTH
from ebmt_torch.systems.translator import Translator
from ebmt_torch.training.folds import ScoredLists
from ebmt_torch.training.run import Run
from ebmt_torch.training.tuning import Pool, deviations, optimize

logger = logging.getLogger(__name__)

_SENTENCES_PER_STEP = 160  # of the optimisers
_LEAST_STEPS = 30  # in an epoch; a small corpus gets smaller steps
_MOST_EPOCHS = 6  # over the same lists
_PATIENCE = 2  # epochs without a gain on dev
_SHARPNESS = 0.35  # of the lists' distribution; in a flat one, more candidates have a gradient
_TABLE_RATE = 0.1  # Adagrad's, for the sparse weights
_WEIGHT_RATE = 0.015  # Adam's, for the dense ones
_DAMPING = 0.6  # where Adagrad's sums start, so that a faint gradient makes no whole step
_MEMORY = 0.95  # of the running statistics, at which BLEU's slope is taken
_BREVITY_SHARPNESS = 100  # of the softplus that stands in for the brevity penalty's corner
_SAMPLED_LISTS = 2000  # enough to measure the spread of each feature
_STEPS_PER_RUN = 1 << 17  # that are hashed at once


def bleu_slope(statistics: Tensor) -> Tensor:
    """What each of BLEU's statistics gains, in words. The brevity penalty sets in smoothly."""
    totals = (statistics + 1).requires_grad_()
    with torch.enable_grad():
        precision = (totals[2 : 2 + ORDER] / totals[2 + ORDER :]).log().mean()
        smooth = precision - softplus(totals[1] / totals[0] - 1, _BREVITY_SHARPNESS)
    return torch.autograd.grad(smooth, totals)[0] * totals.detach()[0]


def _best_statistics(lists: ScoredLists, scores: Tensor) -> Tensor:
    return take(lists.statistics, top_per_segment(scores, lists.numbers.owner, 1)).sum(0)


def best_bleu(lists: ScoredLists, scores: Tensor) -> float:
    return from_first_rank(100 * float(log_bleu(_best_statistics(lists, scores)).exp()))


class CorrectionLearner:
    """Moves the corrections and the ranking weights. The ranks share the sentences of a step."""

    def __init__(self, corrections: Corrections, weight: Tensor, lists: ScoredLists) -> None:
        self.corrections = corrections
        self.start = weight
        self.lists = lists
        sample = lists[evenly(len(lists), _SAMPLED_LISTS, weight)]
        self.spread = deviations(sample.features, sample.numbers.owner, sample.numbers.lengths)[1]
        self.totals = _best_statistics(sample, sample.features @ weight)
        self.shift = torch.zeros_like(weight, requires_grad=True)  # in deviations of each feature
        with weight.device:
            self.optimizers = (
                torch.optim.Adagrad(
                    [corrections.table], _TABLE_RATE, initial_accumulator_value=_DAMPING
                ),
                torch.optim.Adam([self.shift], _WEIGHT_RATE, fused=True),
            )

    @property
    def weight(self) -> Tensor:
        return self.start + self.shift / self.spread

    def expected_statistics(self, lists: ScoredLists) -> Tensor:
        scores = lists.features @ self.weight + self.corrections(lists.steps)
        probs = segment_log_softmax(_SHARPNESS * scores, lists.numbers.owner, len(lists)).exp()
        return probs @ lists.statistics

    @torch.enable_grad()
    def step(self, rows: Tensor) -> None:
        expected = self.expected_statistics(self.lists[rows[own_rank() :: rank_count()]])
        parameters = self.corrections.table, self.shift
        slopes = torch.autograd.grad(-expected @ bleu_slope(self.totals), parameters)
        add_up(expected := expected.detach(), *slopes)
        self.totals = _MEMORY * self.totals + expected
        for parameter, slope, optimizer in zip(parameters, slopes, self.optimizers, strict=True):
            parameter.grad = slope
            optimizer.step()
            optimizer.zero_grad()


def _with_slots(corrections: Corrections, lists: ScoredLists) -> ScoredLists:
    slots = torch.cat(list(map(corrections.slots, lists.table.values.split(_STEPS_PER_RUN))))
    return replace(lists, table=Ragged(slots, lists.table.offsets))


def _fitted_to_dev(
    model: Translator, learner: CorrectionLearner, dev: ScoredLists, run: Run
) -> float:
    """Dev may be unlike the corpus, so it says how much of each change to take. Gives its BLEU."""
    own, length = map(model.weights.names.index, (Corrections.name, LENGTH))
    features = dev.features.clone()
    axes = torch.ones_like(learner.start).diag()
    features[:, own] = learner.corrections(dev.steps)
    start = learner.start * (1 - axes[own])
    ways = torch.stack([start, learner.weight - learner.start, axes[own], axes[length]], 1)
    pool = Pool(positions(len(features), start), dev.numbers.owner, features @ ways, dev.statistics)
    shares = optimize(start.new_tensor([1, 1, 1, 0]), pool, run.tuning.regularization, -1)
    model.weights.weight.data = ways @ shares
    return best_bleu(dev, model.weights(features))


def fit_corrections(
    model: Translator,
    corrections: Corrections,
    folds: list[ScoredLists],
    dev: ScoredLists,
    run: Run,
) -> None:
    """Keeps the epoch that is best on dev."""
    steps = sum(len(x.table.values) for x in folds)
    corrections.initialize(model.foundation, steps)
    lists = ScoredLists.cat([_with_slots(corrections, x) for x in folds])
    dev = _with_slots(corrections, dev)
    learner = CorrectionLearner(corrections, model.weights.weight.data, lists)
    generator = torch.Generator().manual_seed(run.seed)
    scores = list[float]()
    size = min(_SENTENCES_PER_STEP, len(lists) // _LEAST_STEPS + 1)
    for epoch in range(_MOST_EPOCHS):
        order = torch.randperm(len(lists), generator=generator, device="cpu").to(model.device)
        for rows in track(order.split(size), "Training on the corpus"):
            learner.step(rows)
        scores.append(_fitted_to_dev(model, learner, dev, run))
        logger.info("Epoch %d on %d sentences: tuning BLEU %.2f", epoch + 1, len(lists), scores[-1])
        record("on_corpus/dev_bleu", scores[-1])
        if (age := epoch - scores.index(max(scores))) == 0:
            best = corrections.table.data.clone(), model.weights.weight.data
        elif age == _PATIENCE:
            break
    corrections.table.data, model.weights.weight.data = best
