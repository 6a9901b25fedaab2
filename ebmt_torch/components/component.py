"""The base class of every component, ours and a user's. docs/components.md is its manual.

A translator is a list of components, and each overrides only the methods that it needs. A batch of
input sentences meets them in this order:

    options            offers translations for spans of the input, such as "café" for "coffee"
    score_words        scores the target words that the search may write
    (the search)       joins options into the best whole translations, called *candidates*
    score_candidates   scores those, after which they are ranked again

A *feature* is a named number, and a translation's score is the sum of its features times their
weights. *Tuning* fits those weights to a dev set. The `Foundation` holds what all components share:
the vocabularies, the word aligner and the stored sentence pairs. A `TrainingSet` is the aligned
corpus. `Resizable` is an `nn.Module` whose tensors take their saved shapes when it is loaded.
"""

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
    # Which attributes training by gradient (`tuning.epochs`) changes, each with a multiple of the
    # learning rate. The component's own name means the whole component, and None is `{name: 1}`.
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
        """Change in place the starting weights of the search, and of the ranking after it.

        This is for a system that keeps those two sets of weights apart (`model.two_passes`).
        """

    def prepare(self) -> None:
        """Fail before any training starts, if a file or a network is missing."""

    def fit(self, training: TrainingSet) -> None:
        """Learn from the corpus."""

    def refit(self, tuned: Any, training: TrainingSet) -> None:
        """Learn again, when a tuned system is rebuilt from other pairs.

        `tuned` is this component in the old system, from which tables may be reused.
        """
        training.fit(self)

    def update(self, foundation: Foundation) -> None:
        """Catch up with the pairs and words that were added since training."""

    def vocabulary(self) -> Iterable[str]:
        """Target texts that `options` may offer, so that their words get ids."""
        return ()

    def options(self, batch: Batch, options: Options) -> Options:
        """Take the options of the earlier components, and return them with any changes."""
        return options

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> Features:
        """Features for writing each target `word` [N] in a translation of each `sentence` [N]."""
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
