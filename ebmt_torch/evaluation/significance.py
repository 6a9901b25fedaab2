"""The paired bootstrap (Koehn, 2004), for any measure and any number of seeds.

A sample draws as many sentences as the test set has, with replacement. The spread of the samples'
scores shows how much a score owes to chance. It is paired, as all systems get the same samples.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ebmt_torch.evaluation.measures import Measure

SAMPLES = 1000  # as in sacreBLEU
_SEED = 12345  # sacreBLEU's, so that one run against another gets its p-value


def _resampled(random: np.random.Generator, count: int, samples: int) -> Tensor:
    """[samples, count]: how often each of `count` things is among as many draws."""
    picks = torch.as_tensor(random.choice(count, (samples, count)), device="cpu")
    ones = torch.ones_like(picks, dtype=torch.double)
    return torch.zeros_like(ones).scatter_add_(1, picks, ones)


def _mean_scores(measure: Measure, systems: Sequence[Tensor], samples: int) -> list[Tensor]:
    """For each system, its mean score in each sample [samples].

    Each has the statistics [runs, sentences, K] of the same sentences. A sample draws the runs as
    well as the sentences, so that the luck of a seed counts as noise too (Clark et al., 2011).
    """
    random = np.random.default_rng(_SEED)
    sentence_counts = _resampled(random, systems[0].shape[1], samples)  # [samples, sentences]
    means = []
    for statistics in systems:
        runs = len(statistics)
        scores = measure.smooth_score(sentence_counts @ statistics).T  # [samples, runs]
        run_counts = _resampled(random, runs, samples)
        mean_of_drawn_runs = (run_counts * scores).sum(1) / runs
        mean_of_all_runs = scores.mean(1)
        # Draws from a few runs vary less than new runs would, by Bessel's factor.
        widening = math.sqrt(runs / max(runs - 1, 1))
        means.append(mean_of_all_runs + widening * (mean_of_drawn_runs - mean_of_all_runs))
    return means


def confidence_interval(measure: Measure, system: Tensor) -> tuple[float, float]:
    """The ends of the 95% interval of the mean score. `system` is [runs, sentences, K]."""
    (means,) = _mean_scores(measure, [system], SAMPLES)
    low, high = means.quantile(means.new_tensor([0.025, 0.975])).tolist()
    return low, high


def paired_p_value(
    measure: Measure, system: Tensor, baseline: Tensor, samples: int = SAMPLES
) -> float:
    """The probability of so large a difference in the mean score, if the two are equally good.

    `system` and `baseline` are the statistics [runs, sentences, K] of the same sentences.
    """
    if torch.equal(system, baseline):
        return 1.0  # the test gives its smallest value when no sample differs
    system_samples, baseline_samples = _mean_scores(measure, [system, baseline], samples)
    system_score = measure.smooth_score(system.sum(1)).mean()
    baseline_score = measure.smooth_score(baseline.sum(1)).mean()
    observed = (system_score - baseline_score).abs()
    differences = (system_samples - baseline_samples).abs()  # [samples]
    if not observed and not differences.any():
        return 1.0
    # Less their mean, the differences are like those between two systems that are equally good.
    chance_differences = differences - differences.mean()
    larger_count = int((chance_differences > observed).sum())
    return (larger_count + 1) / (samples + 1)


def holm(p_values: Sequence[float]) -> list[float]:
    """Correct p-values so that the chance of any false finding stays below the level (Holm, 1979).

    >>> holm([0.01, 0.04, 0.03])
    [0.03, 0.06, 0.06]
    """
    corrected = list(p_values)
    largest = 0.0
    for rank, place in enumerate(np.argsort(p_values).tolist()):
        largest = max(largest, (len(p_values) - rank) * p_values[place])
        corrected[place] = min(largest, 1.0)
    return corrected
