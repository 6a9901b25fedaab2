"""What else a component can do, in the order in which a batch meets each role.

Every component may offer *options*, which are translations for spans of the input, and give them
features. The options are joined into a *forest*, a graph of all the translations of a batch. The
search takes the best *candidates* from that, which are ranked again and checked. A neural network
may then add candidates of its own, in a *final pass*. The `Foundation` holds the vocabularies, the
aligner and the *memory* of stored sentence pairs. A *stage* is a step of training whose result is
cached.

A component takes a role by inheriting from it. This one rules out translations that are too long:

>>> from ebmt_torch.components.component import Component
>>> class Width(Component, ChecksCandidates):
...     doubts = ("is too wide for the screen",)
...
...     def check(self, batch, candidates):
...         faults = [len(text) > 40 for text in candidates.texts]
...         return {self.doubts[0]: candidates.sentence.new_tensor(faults)}
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Features
from ebmt_torch.components.drafts import Drafts
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.models.grammar.rule_counts import RuleScorer
from ebmt_torch.search.forest import Forest
from ebmt_torch.search.options import Options
from ebmt_torch.search.scorer import StateScorer
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.language import Language
from ebmt_torch.text.sentence import Sentence

Lists = Sequence[Sequence[Translation]]  # for each sentence of a batch, best first


class ReadsInput(ABC):
    """Changes the tokens of an input, before anything else sees them."""

    @abstractmethod
    def read(self, sentence: Sentence, foundation: Foundation) -> Sentence:
        """The sentence as the other components are to see it."""


class ReadsAnnotations(ABC):
    """Takes the input's parses or voices from a user's file, in place of predicting them."""

    @abstractmethod
    def use_file(
        self, kind: str, path: str | Path, encoding: str | None, language: Language
    ) -> bool:
        """Read a file of this `kind`, `parses` or `voices`. Gives False if it has no use for it."""


class ScoresRules(ABC):
    """Gives each rule features from the places of the corpus that the rule is cut from."""

    rule_features: tuple[str, ...]  # their names; empty if the component is idle

    @abstractmethod
    def rule_scorer(self) -> RuleScorer:
        """A module that scores the places. A rule gets the mean over those that it has."""

    def adapt_rules(self, batch: Batch, forest: Forest) -> Forest:
        """Change those features on the finished forest, to suit each input."""
        return forest


class BuildsGraph(ABC):
    """Puts options together into whole translations. Several graphs are searched as one."""

    @abstractmethod
    def graph(self, batch: Batch, options: Options) -> Forest:
        """The forest of the batch's translations that can be made from these options."""


class ScoresInSearch(ABC):
    """Scores words by their neighbours while cube pruning runs, as a language model does."""

    @abstractmethod
    def state_scorers(self) -> Mapping[str, StateScorer]:
        """The scorers, each under the name of its feature in `weights`."""


class ChecksCandidates(ABC):
    """Rules candidates out. One with more faults than another loses, whatever their scores."""

    doubts: tuple[str, ...]  # the kinds of fault, in words for a user

    @abstractmethod
    def check(self, batch: Batch, candidates: Candidates) -> Mapping[str, Tensor]:
        """For each of `doubts`: how many such faults [C] each candidate has."""

    def constrain(self, batch: Batch, options: Options) -> Options:
        """Keep the options that may pass, for a new search after the best candidate has failed."""
        return options

    def allows_stored(self, translation: str, language: Language) -> bool:
        """Whether the stored translation of this very input may be given, with no search."""
        return True


@dataclass(frozen=True)
class Proposals:
    """The C candidates of the final pass, as text. Each sentence needs at least one."""

    sentence: Tensor | Sequence[int]  # [C]: the one that each translates
    texts: Sequence[str]
    features: Features  # named in `final_weights`
    trust: Tensor | float = 1.0  # [C]: multiplies these features, and the other components' too
    fallback: Features = field(default_factory=dict)  # features that are multiplied by 1 - trust
    is_vouched: Tensor | None = None  # [C]: true for those that the checks should doubt less


@dataclass(frozen=True)
class DevPart:
    """One batch of the dev set."""

    batch: Batch
    lists: Callable[[], Lists]  # runs the search, so call it only inside a cached stage
    references: Sequence[Sequence[str]]
    measure: Callable[..., float]  # tuning's score of any sources, translations and references


class ProposesCandidates(ABC):
    """Makes a final pass: it sees each sentence's n-best list, and says which texts compete."""

    final_weights: Mapping[str, float]  # starting weights; the other features start at 0 there
    other_final_weights: Mapping[str, float] = {}  # a second starting point for tuning them
    most_tuned: int = 500  # they are tuned on at most this many dev sentences, to save time
    needs_tuning: bool = True  # False if no weight of any pass can change its choice

    @abstractmethod
    def propose(self, batch: Batch, lists: Lists) -> Proposals:
        """The candidates of the final pass, which may be from the lists or be new."""

    def parts_of(self, sentence: Sentence, foundation: Foundation) -> list[Sentence]:
        """Split an input that is too long to propose anything for."""
        return [sentence]

    def fit_after_search(  # noqa: B027
        self, training: TrainingSet, dev: Corpus | None, drafts: Callable[[], Sequence[Drafts]]
    ) -> None:
        """Learn from the corpus, once the search is tuned.

        `drafts()` translates each part of the corpus by a system that is built from the rest.
        """

    def fit_on_dev(  # noqa: B027
        self, parts: Sequence[DevPart], stages: Stages, inputs: tuple[Any, ...]
    ) -> None:
        """Learn from the dev set, before the weights are tuned.

        Pass `inputs` to any stage that this runs, so that it is redone when they change.
        """
