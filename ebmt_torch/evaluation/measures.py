"""The measure of translations that the user has chosen: BLEU, chrF, or a function of their own.

Each measure gives every sentence a row of statistics, and scores the sum of any set of rows. So
one representation serves scores, slices, the bootstrap and tuning.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from sacrebleu.metrics.bleu import BLEU
from sacrebleu.metrics.chrf import CHRF
from torch import Tensor

from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.evaluation.metrics import reference_streams, usual_tokenizer
from ebmt_torch.ops.bleu import log_bleu
from ebmt_torch.stages.code import note_code

References = Sequence[Sequence[str]]  # for each sentence
# Takes sources, translations and references, and gives each translation a score.
MeasureFunction = Callable[[Sequence[str], Sequence[str], References], Iterable[float]]
Function = TypeVar("Function", bound=MeasureFunction)

OWN_MEASURES: dict[str, MeasureFunction] = {}  # the functions that users have registered
# Short character n-grams match in any text, so log chrF moves far less than log BLEU. Unscaled, it
# would hardly take the weights away from their starting values, which suit BLEU.
_CHRF_SCALE = 6.0
_SACREBLEU = ("bleu", "chrf", "chrf++")


def register_measure(name: str) -> Callable[[Function], Function]:
    """A decorator that makes a function available as `measure.name=NAME`.

    The function takes N sources, their N translations, and N lists of references. It gives each
    translation a finite score of 0 or more, and a corpus gets the mean. Higher is better.

    >>> @register_measure("verbatim")
    ... def verbatim(sources, translations, references):
    ...     return [100 * (text in wanted) for text, wanted in zip(translations, references)]
    >>> measure = measure_for(MeasureConfig("verbatim"), "fr")
    >>> measure.of(["yes", "no"], ["oui", "si"], [["oui"], ["non"]])
    50.0
    >>> del OWN_MEASURES["verbatim"]  # only so that this example leaves no trace
    """
    if not isinstance(name, str) or name.lower() in _SACREBLEU:
        raise EbmtError(f'{name!r} cannot name a measure; write @register_measure("my_measure")')

    def add(function: Function) -> Function:
        OWN_MEASURES[name] = function
        note_code(function)
        return function

    return add


@dataclass
class MeasureConfig:
    """The keys under `measure.`."""

    name: str = "bleu"  # `bleu`, `chrf`, `chrf++`, or one that you have registered
    lowercase: bool | None = None  # by default, scores count case and tuning ignores it
    tokenize: str | None = None  # BLEU's tokeniser; by default, that of the target language


class Measure(ABC):
    """A score of a corpus that follows from the sum of its sentences' statistics."""

    title: str

    @abstractmethod
    def smooth_score(self, totals: Tensor) -> Tensor:
        """The scores [...] of summed statistics [..., K], with gradients."""

    def score(self, totals: Tensor) -> float:
        """The score to report, of summed statistics [K]."""
        return float(self.smooth_score(totals))

    def log_score(self, totals: Tensor) -> Tensor:
        """What tuning maximises. The logarithm makes its penalties suit a measure of any scale."""
        return self.smooth_score(totals).clamp(min=1e-9).log()


class Ratio(Measure):
    """One sum over another, as in an accuracy or a mean."""

    def __init__(self, title: str) -> None:
        self.title = title

    def smooth_score(self, totals: Tensor) -> Tensor:
        return totals[..., 0] / totals[..., 1].clamp(min=1e-9)


class TextMeasure(Measure):
    """A measure of translations."""

    @abstractmethod
    def statistics(
        self, sources: Sequence[str], texts: Sequence[str], references: References
    ) -> Tensor:
        """[N, K]: the statistics of each translation, in float64 on the CPU."""

    @property
    @abstractmethod
    def signature(self) -> str:
        """All that another person needs to repeat the last call of `statistics`."""

    def of(self, sources: Sequence[str], texts: Sequence[str], references: References) -> float:
        """The score of these translations as one corpus."""
        return self.score(self.statistics(sources, texts, references).sum(0))


class _Sacre(TextMeasure):
    """One of sacreBLEU's metrics. Its own significance tests use the same two methods."""

    def __init__(self, title: str, metric: Any) -> None:
        self.title = title
        self.metric = metric

    def statistics(
        self, sources: Sequence[str], texts: Sequence[str], references: References
    ) -> Tensor:
        rows = self.metric._extract_corpus_statistics(texts, reference_streams(references))
        return torch.tensor(rows, dtype=torch.double, device="cpu")

    def score(self, totals: Tensor) -> float:
        return float(self.metric._compute_score_from_stats(totals.tolist()).score)

    @property
    def signature(self) -> str:
        return str(self.metric.get_signature())


class Bleu(_Sacre):
    """BLEU (Papineni et al., 2002). The statistics are those of `ops/bleu.py`."""

    def smooth_score(self, totals: Tensor) -> Tensor:
        return 100 * log_bleu(totals).exp()

    def log_score(self, totals: Tensor) -> Tensor:
        return log_bleu(totals)


class Chrf(_Sacre):
    """chrF (Popović, 2015). For each order: the n-grams written, those wanted, and the matches."""

    def smooth_score(self, totals: Tensor) -> Tensor:
        by_order = (totals + 1e-9).unflatten(-1, (-1, 3))  # [..., orders, 3]
        written, wanted, matches = by_order.unbind(-1)
        precision = (matches / written).mean(-1)
        recall = (matches / wanted).mean(-1)
        weight = self.metric.beta**2  # of recall against precision
        score: Tensor = 100 * (1 + weight) * precision * recall / (weight * precision + recall)
        return score

    def log_score(self, totals: Tensor) -> Tensor:
        return _CHRF_SCALE * super().log_score(totals)


class OwnMeasure(Ratio, TextMeasure):
    """The mean of the scores that a user's function gives the sentences."""

    def statistics(
        self, sources: Sequence[str], texts: Sequence[str], references: References
    ) -> Tensor:
        function = OWN_MEASURES[self.title]
        scores = [float(score) for score in function(sources, texts, references)]
        if len(scores) != len(texts) or not all(0 <= score < math.inf for score in scores):
            raise EbmtError(
                f"the measure {self.title!r} must give each translation a finite score of 0 or more"
            )
        rows = [[score, 1] for score in scores]  # they add up to the total and the count
        return torch.tensor(rows, dtype=torch.double, device="cpu")

    @property
    def signature(self) -> str:
        return f"mean of {OWN_MEASURES[self.title].__qualname__}"


def measure_for(config: MeasureConfig, language: str) -> TextMeasure:
    """The measure that the config names. `language` is the code of the target."""
    if config.name in OWN_MEASURES:
        return OwnMeasure(config.name)
    name = config.name.lower()
    lowercase = bool(config.lowercase)
    require_choice("measure.name", name, [*_SACREBLEU, *OWN_MEASURES])
    if name == "chrf":
        return Chrf("chrF", CHRF(word_order=0, lowercase=lowercase))
    if name == "chrf++":  # it also counts words, and pairs of words
        return Chrf("chrF++", CHRF(word_order=2, lowercase=lowercase))
    tokenizer = config.tokenize or usual_tokenizer(language)
    require_choice("measure.tokenize", tokenizer, BLEU.TOKENIZERS)
    try:
        return Bleu("BLEU", BLEU(lowercase, force=True, tokenize=tokenizer))
    except (RuntimeError, ImportError, OSError) as error:  # it needs an extra of sacreBLEU's
        cause = " ".join(str(error).split())  # on one line
        raise EbmtError(f"measure.tokenize={tokenizer}: {cause}") from None


def tuning_measure(config: MeasureConfig, language: str) -> TextMeasure:
    """As `measure_for`, but it ignores case unless the user has asked for it."""
    if config.lowercase is not False:
        config = replace(config, lowercase=True)
    return measure_for(config, language)
