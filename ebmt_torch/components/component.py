"""The base class of every component, ours and a user's. docs/components.md is its manual."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.search.options import Options
from ebmt_torch.text.bitext import TextConfig

Features = Mapping[str, Any]  # by name: a tensor or a list, with a value for each row
Record = dict[str, Any]  # the explanation of one line, as JSON data


@dataclass
class NoSettings:
    """The `Config` of a component that has no keys."""


class Component(Resizable):
    """One idea of a translator: its settings, tables, training and features.

    Every method is optional. Parameters, buffers and extra state are saved with the system. To do
    more than offer options and score them, also inherit from one of the classes in `roles`.

    This one gives each whole translation a feature. Once it is registered as `brevity`,
    `model.plus=[brevity]` adds it to a system, and tuning learns the feature's weight.

    >>> class Brevity(Component):
    ...     candidate_weights = {"characters": -0.1}
    ...
    ...     def score_candidates(self, batch, candidates):
    ...         return {"characters": [len(text) for text in candidates.texts]}
    >>> from ebmt_torch.text.language import LanguageConfig
    >>> languages = TextConfig(LanguageConfig("en"), LanguageConfig("fr"))
    >>> brevity = Brevity(Brevity.Config(), languages)
    >>> brevity.rescores, brevity.learns
    (True, False)
    """

    name: ClassVar[str]  # set by `register`
    Config: ClassVar[type[Any]] = NoSettings  # a dataclass; its fields are `model.NAME.FIELD`
    weights: Mapping[str, float] = {}  # starting weights, of features that the search sees
    candidate_weights: Mapping[str, float] = {}  # and of those from `score_candidates`

    has_top_level_keys: ClassVar[bool] = False  # its keys are `model.FIELD`, without its name
    thread_safe: ClassVar[bool] = False  # several batches may be in its methods at once
    inference_safe: ClassVar[bool] = False  # it may translate under `torch.inference_mode`
    runs_own_stages: ClassVar[bool] = False  # `fit` caches its tables itself, one by one
    # What `tuning.epochs` trains: for each attribute, a multiple of the learning rate. The
    # component's own name stands for all of it, and that at 1 is the default.
    learning_rates: ClassVar[Mapping[str, float] | None] = None

    def __init__(self, config: Any, text: TextConfig) -> None:
        super().__init__()
        self.config = config
        self.text = text

    @property
    def rescores(self) -> bool:
        """Whether the search must find `model.candidates` translations for this one to score."""
        return bool(self.candidate_weights)

    @property
    def learns(self) -> bool:
        """Whether it has a `fit` of its own."""
        return type(self).fit is not Component.fit

    def adjust_passes(self, search: dict[str, float], ranking: dict[str, float]) -> None:
        """Change the starting weights of a system with two passes, in place."""

    def prepare(self) -> None:
        """Fail before any training starts, if a file or a network is missing."""

    def fit(self, training: TrainingSet) -> None:
        """Learn from the corpus."""

    def refit(self, tuned: Any, training: TrainingSet) -> None:
        """Learn from other pairs, when a tuned system is built again. `tuned` is the old self."""
        training.fit(self)

    def update(self, foundation: Foundation) -> None:
        """Catch up with the pairs and words that were added since training."""

    def vocabulary(self) -> Iterable[str]:
        """Target texts that `options` may offer, so that their words get ids."""
        return ()

    def options(self, batch: Batch, options: Options) -> Options:
        """The ways to translate spans: those given, with more options or more features."""
        return options

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> Features:
        """The value of writing each target `word` [N] in a translation of each `sentence` [N]."""
        return {}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> Features:
        """Features of whole translations."""
        return {}

    def explain(self, batch: Batch, chosen: Candidates) -> Sequence[Any] | None:
        """JSON data about each sentence and its translation."""
        return None

    def describe(self, record: Record, note: Any) -> None:
        """Put what `explain` said of one sentence into the record of its line."""
        record["notes"].setdefault(self.name, []).append(note)
