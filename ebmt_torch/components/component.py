"""The interface of a component. docs/components.md is its manual."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.hooks import Hooks
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.search.options import Options
from ebmt_torch.text.bitext import TextConfig

Features = Mapping[str, Any]  # by name: a tensor or a list, with a value for each row


@dataclass
class NoSettings:
    pass


class Component(Hooks):
    """One idea of a translator: its settings, tables, training and features.

    Every method is optional. Parameters, buffers and extra state are saved with the system.
    """

    Config: ClassVar[type[Any]] = NoSettings  # a dataclass; its fields are `model.NAME.FIELD`
    weights: Mapping[str, float] = {}  # starting weights, of features that the search sees
    candidate_weights: Mapping[str, float] = {}  # and of those from `score_candidates`
    thread_safe: ClassVar[bool] = False  # whether several batches may be in its methods at once

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__()
        self.config, self.text = config, text

    @property
    def is_one_stage(self) -> bool:
        """Whether all of `fit` is cached as one. If not, it runs stages of its own."""
        return type(self).fit is not Component.fit

    @property
    def rescores(self) -> bool:
        """Whether the search must find `model.candidates` translations for this one to score."""
        return bool(self.candidate_weights)

    def fit(self, training: TrainingSet) -> None:
        """Learn from the corpus."""

    def vocabulary(self) -> Iterable[str]:
        """Target texts that `options` may offer, so that their words get ids."""
        return ()

    def options(self, batch: Batch, options: Options) -> Options:
        """The ways to translate spans: those given, with more options or more features."""
        return options

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> Features:
        """The value of writing each target `word` in a translation of each `sentence`."""
        return {}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> Features:
        """Features of whole translations."""
        return {}

    def explain(self, batch: Batch, chosen: Candidates) -> Sequence[Any] | None:
        """JSON data about each sentence and its translation."""
        return None


class OwnComponent(Component):
    """Ours are tested on threads, and cache each table apart, so that sweeps redo less."""

    thread_safe = True
    is_one_stage = False
    learning_rates: ClassVar[Mapping[str, float]] = {}
