"""The paired bootstrap test (Koehn, 2004), for any measure and any number of seeds."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ebmt_torch.evaluation.measures import Measure

_SAMPLES = 1000  # as in sacreBLEU
_SEED = 12345  # sacreBLEU's, so that one run against another gets its p-value


def _resampled(draws: NDArray[np.int64]) -> Tensor:
    """[samples, N]: how often each of N things is among the N draws of each sample."""
    picks = torch.as_tensor(draws, device="cpu")
    ones = torch.ones_like(picks, dtype=torch.double)
    return torch.zeros_like(ones).scatter_add_(1, picks, ones)


def paired_p_value(measure: Measure, system: Tensor, baseline: Tensor) -> float:
    """The probability of so large a difference in the mean score, if the two are equally good.

    Each has the statistics [runs, sentences, K] of the same sentences. A sample draws the runs as
    well as the sentences, so that the luck of a seed counts as noise too (Clark et al., 2011).
    """
    if torch.equal(system, baseline):
        return 1.0  # the test gives its smallest value when no sample differs
    random, count = np.random.default_rng(_SEED), system.shape[1]
    sentences, means = _resampled(random.choice(count, (_SAMPLES, count))), []
    for runs in (system, baseline):
        scores = measure.smooth_score(sentences @ runs)  # [runs, samples]
        weights = _resampled(random.choice(len(runs), (_SAMPLES, len(runs)))) / len(runs)
        means.append((weights * scores.T).sum(1))
    seen = measure.smooth_score(system.sum(1)).mean() - measure.smooth_score(baseline.sum(1)).mean()
    differences = (means[0] - means[1]).abs()
    return (int((differences - differences.mean() > seen.abs()).sum()) + 1) / (_SAMPLES + 1)
