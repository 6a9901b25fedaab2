"""Fitting the corrections and the ranking weights to fixed lists, by expected BLEU.

The *corrections* are a large table of sparse weights, for *facts* such as "this word after that
one". They are learned from n-best lists for the corpus's own sentences, together with the F dense
weights that rank candidates. A candidate's score is its F features times those weights, plus the
sparse weights of the facts about its words.

The softmax of the scores makes each list a distribution, and the gradient moves it towards better
BLEU statistics. Say that two candidates are equally likely, and match 2 and 6 words of the
reference. The expected matches are 4, and they rise if the weights of the facts that only the
second has go up. After each epoch, the dev set says how much of the change to take.

BLEU's statistics [10] are the length, the reference's length, 4 n-gram matches and 4 n-gram totals.
`ScoredLists` holds C candidates with their `features` [C, F], their `statistics` [C, 10], the
`sentence` [C] that each translates, and the facts about their words (`steps`, stored in `table`). A
*fold* is a part of the corpus, translated by a system that was built from the rest. A feature's
*spread* is its standard deviation within the lists.
"""

import logging
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ebmt_torch.components.corrections.component import Corrections
from ebmt_torch.ops.bleu import ORDER, log_bleu
from ebmt_torch.ops.parallel import (
    from_first_process,
    process_count,
    process_number,
    sum_over_processes,
)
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
_LEAST_STEPS = 30  # in an epoch; a small corpus gets smaller batches, to have about this many
_MOST_EPOCHS = 6  # over the same lists
_PATIENCE = 2  # epochs without a gain on dev
_SHARPNESS = 0.35  # multiplies the scores; under a flat softmax, more candidates have a gradient
_TABLE_RATE = 0.1  # Adagrad's, for the sparse weights
_WEIGHT_RATE = 0.015  # Adam's, for the dense ones
_DAMPING = 0.6  # where Adagrad's sums start; from 0, even a tiny gradient would make a full step
_DECAY = 0.95  # a step keeps this much of the running statistics, at which BLEU's slope is taken
_BREVITY_SHARPNESS = 100  # of the softplus that stands in for the brevity penalty's corner
_SAMPLED_LISTS = 2000  # enough to measure the spread of each feature
_WORDS_PER_RUN = 1 << 17  # rows of a table of facts, that are hashed at once


def bleu_slope(statistics: Tensor) -> Tensor:
    """Gives the gradient of log BLEU in each of its statistics [10], times the length in words.

    The brevity penalty sets in smoothly here, so that the slope does not jump from step to step.
    """
    totals = (statistics + 1).requires_grad_()
    with torch.enable_grad():
        matches = totals[2 : 2 + ORDER]
        ngrams = totals[2 + ORDER :]
        log_precision = (matches / ngrams).log().mean()
        shortfall = totals[1] / totals[0] - 1  # the reference's length over ours, less 1
        smooth_log_bleu = log_precision - softplus(shortfall, _BREVITY_SHARPNESS)
    (gradient,) = torch.autograd.grad(smooth_log_bleu, totals)
    return gradient * totals.detach()[0]


def _best_statistics(lists: ScoredLists, scores: Tensor) -> Tensor:
    """Sums BLEU's statistics [10] over the candidate of each list that `scores` [C] rank first."""
    best = top_per_segment(scores, lists.sentence, 1)
    return take(lists.statistics, best).sum(0)


def best_bleu(lists: ScoredLists, scores: Tensor) -> float:
    """Gives the BLEU, from 0 to 100, of the candidates that `scores` [C] rank first."""
    bleu = 100 * float(log_bleu(_best_statistics(lists, scores)).exp())
    return from_first_process(bleu)  # all processes must take the same decisions from it


class CorrectionLearner:
    """Moves the corrections and the ranking weights, one batch of lists at a time."""

    def __init__(self, corrections: Corrections, weight: Tensor, lists: ScoredLists) -> None:
        self.corrections = corrections
        self.start = weight  # [F]
        self.lists = lists
        sample = lists[evenly(len(lists), _SAMPLED_LISTS, weight)]
        _, self.spread = deviations(sample.features, sample.sentence, sample.numbers.lengths)
        self.totals = _best_statistics(sample, sample.features @ weight)
        # The change of the weights, in units of each feature's spread, so that one rate suits all.
        self.shift = torch.zeros_like(weight, requires_grad=True)
        with weight.device:
            self.optimizers = (
                torch.optim.Adagrad(
                    [corrections.table], _TABLE_RATE, initial_accumulator_value=_DAMPING
                ),
                torch.optim.Adam([self.shift], _WEIGHT_RATE, fused=True),
            )

    @property
    def weight(self) -> Tensor:
        """The ranking weights [F] as they are now."""
        return self.start + self.shift / self.spread

    def expected_statistics(self, lists: ScoredLists) -> Tensor:
        """Gives the summed statistics [10] to expect if a candidate is drawn from each list."""
        scores = lists.features @ self.weight + self.corrections(lists.steps)  # [C]
        probs = segment_log_softmax(_SHARPNESS * scores, lists.sentence, len(lists)).exp()
        return probs @ lists.statistics

    @torch.enable_grad()
    def step(self, rows: Tensor) -> None:
        """Takes one step on these lists. The processes of a distributed run share them out."""
        our_rows = rows[process_number() :: process_count()]
        expected = self.expected_statistics(self.lists[our_rows])
        # A batch is too small for a steady BLEU. So the loss weighs its statistics by BLEU's slope
        # at `totals`, a decaying sum of the statistics of earlier batches.
        loss = -expected @ bleu_slope(self.totals)
        parameters = (self.corrections.table, self.shift)
        gradients = torch.autograd.grad(loss, parameters)
        expected = expected.detach()
        sum_over_processes(expected, *gradients)  # over the processes, in place
        self.totals = _DECAY * self.totals + expected
        for parameter, gradient, optimizer in zip(
            parameters, gradients, self.optimizers, strict=True
        ):
            parameter.grad = gradient
            optimizer.step()
            optimizer.zero_grad()


def _with_slots(corrections: Corrections, lists: ScoredLists) -> ScoredLists:
    """Replaces the facts about each word by their *slots*, the places of their sparse weights."""
    runs = lists.table.values.split(_WORDS_PER_RUN)
    slots = torch.cat([corrections.slots(facts) for facts in runs])
    return replace(lists, table=Ragged(slots, lists.table.offsets))


def _fit_to_dev(model: Translator, learner: CorrectionLearner, dev: ScoredLists, run: Run) -> float:
    """Sets the model's weights to the mix that suits dev best, and gives its BLEU on dev.

    Dev may be unlike the corpus, so it says how much to take of four *directions*: the starting
    weights, their learned change, the corrections, and a bonus for length. `optimize` tunes the
    four shares as it would any weights, starting from (1, 1, 1, 0), which is the model as it was
    learned.
    """
    corrections_column = model.weights.names.index(Corrections.name)
    length_column = model.weights.names.index(LENGTH)
    features = dev.features.clone()  # [C, F]
    features[:, corrections_column] = learner.corrections(dev.steps)

    identity = torch.ones_like(learner.start).diag()  # [F, F]
    only_corrections = identity[corrections_column]
    only_length = identity[length_column]
    start = learner.start * (1 - only_corrections)
    change = learner.weight - learner.start
    directions = torch.stack([start, change, only_corrections, only_length], 1)  # [F, 4]

    keys = positions(len(features), start)  # all candidates count as distinct
    pool = Pool(keys, dev.sentence, features @ directions, dev.statistics)
    as_learned = start.new_tensor([1, 1, 1, 0])
    shares = optimize(as_learned, pool, run.tuning.regularization, length=-1)
    model.weights.weight.data = directions @ shares
    return best_bleu(dev, model.weights(features))


def fit_corrections(
    model: Translator,
    corrections: Corrections,
    folds: list[ScoredLists],
    dev: ScoredLists,
    run: Run,
) -> None:
    """Trains on the lists of the folds, and keeps the epoch that is best on dev."""
    table_rows = sum(len(fold.table.values) for fold in folds)
    corrections.initialize(model.foundation, table_rows)
    lists = ScoredLists.cat([_with_slots(corrections, fold) for fold in folds])
    dev = _with_slots(corrections, dev)
    learner = CorrectionLearner(corrections, model.weights.weight.data, lists)
    generator = torch.Generator().manual_seed(run.seed)
    batch_size = min(_SENTENCES_PER_STEP, len(lists) // _LEAST_STEPS + 1)
    dev_scores: list[float] = []
    for epoch in range(_MOST_EPOCHS):
        order = torch.randperm(len(lists), generator=generator, device="cpu").to(model.device)
        for rows in track(order.split(batch_size), "Training on the corpus"):
            learner.step(rows)
        bleu = _fit_to_dev(model, learner, dev, run)
        dev_scores.append(bleu)
        logger.info("Epoch %d on %d sentences: tuning BLEU %.2f", epoch + 1, len(lists), bleu)
        record("on_corpus/dev_bleu", bleu)

        best_epoch = dev_scores.index(max(dev_scores))
        if epoch == best_epoch:
            best_table = corrections.table.data.clone()
            best_weight = model.weights.weight.data  # each epoch makes a new tensor
        elif epoch == best_epoch + _PATIENCE:
            break
    corrections.table.data = best_table
    model.weights.weight.data = best_weight
