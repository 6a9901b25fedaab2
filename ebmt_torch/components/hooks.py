"""The hooks that so far only our own components need. They are not public, and may change."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates, DevPart, Lists, Proposals
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.models.grammar.rule_counts import RuleScorer
from ebmt_torch.models.pretrained.encoder import EncoderConfig
from ebmt_torch.ops.tables import Resizable
from ebmt_torch.search.forest import Forest
from ebmt_torch.search.options import Options
from ebmt_torch.search.scorer import StateScorer
from ebmt_torch.stages.cache import Stages
from ebmt_torch.text.language import Language
from ebmt_torch.text.sentence import Sentence

Record = dict[str, Any]  # the explanation of one line


class Hooks(Resizable):
    name: ClassVar[str]
    # Whether its keys stand directly under `model.`, as `model.ranking` does, not under its name.
    has_top_level_keys: ClassVar[bool] = False
    builds_graph: ClassVar[bool] = False
    # For each name that `tuning.parts` takes, a multiple of the learning rate. A part is the
    # attribute of that name, or the component itself. None is the whole component, at rate 1.
    learning_rates: ClassVar[Mapping[str, float] | None] = None
    final_weights: Mapping[str, float] = {}  # of the features of `propose`
    # A second start for tuning those, which leaves the choice to the passes before.
    cautious_weights: Mapping[str, float] = {}
    doubts: tuple[str, ...] = ()  # what `check` can find, in words for a user
    rule_columns: tuple[str, ...] = ()  # the features of its `rule_scorer`

    @classmethod
    def requires(cls, config: Any) -> tuple[str, ...]:
        """The components that this one cannot work without, given its settings."""
        return ()

    @classmethod
    def encoder_user(cls, config: Any) -> EncoderConfig | None:
        """The section of its config that takes `model.encoder`, unless it names its own."""
        return None

    @classmethod
    def parts(cls) -> Mapping[str, float]:
        return {cls.name: 1.0} if cls.learning_rates is None else cls.learning_rates

    def prepare(self) -> None:
        """Before any training: settle its config, and fail if what it needs is missing."""

    def adjust_passes(self, search: dict[str, float], ranking: dict[str, float]) -> None:
        """Change the starting weights of a system with two passes."""

    def rule_scorer(self) -> RuleScorer | None:
        """A module that gives `rule_columns` for the places that a rule is cut from."""
        return None

    def use_file(
        self, kind: str, path: str | Path, encoding: str | None, language: Language
    ) -> bool:
        """Read the input's `parses` or `voices` from a file. False if it has no use for them."""
        return False

    def update(self, foundation: Foundation) -> None:
        """Catch up with the pairs and words that the foundation has gained since training."""

    def read(self, sentence: Sentence, foundation: Foundation) -> Sentence:
        """Change the tokens of an input, before anything else sees them."""
        return sentence

    def graph(self, batch: Batch, options: Options) -> Forest:
        """With `builds_graph`: the ways to put options together into whole translations."""
        raise NotImplementedError

    def rework(self, batch: Batch, forest: Forest) -> Forest:
        """Change the features on the finished graph."""
        return forest

    def state_scorers(self) -> Mapping[str, StateScorer]:
        """By feature name: the models that the decoder consults wherever two pieces meet."""
        return {}

    def score_texts(self, batch: Batch, candidates: Candidates) -> Mapping[str, Tensor]:
        """What `state_scorers` would give, for translations that our decoder did not make."""
        return {}

    def check(self, batch: Batch, candidates: Candidates) -> Mapping[str, Tensor]:
        """For each of `doubts`: how many faults of that kind each candidate has.

        A candidate with more faults than another loses to it, whatever their scores.
        """
        return {}

    def constrain(self, batch: Batch, options: Options) -> Options:
        """For a second search, after a `check` has failed: the options that may pass it."""
        return options

    def propose(self, batch: Batch, lists: Lists, shows_terms: bool) -> Proposals:
        """With `final_weights`: the candidates of a third pass, given those of the second.

        `shows_terms` asks it to try harder, as its best lacked a term of the glossary.
        """
        raise NotImplementedError

    def fit_on_dev(self, parts: Sequence[DevPart], stages: Stages, inputs: tuple[Any, ...]) -> None:
        """Before the third pass is tuned. `inputs` stand for the system and dev in a stage."""

    def follow(self, tuned: Any, training: TrainingSet) -> None:
        """In place of `fit`, when a tuned system is built again from other pairs."""
        training.fit(self)

    def describe(self, record: Record, note: Any) -> None:
        """Put what `explain` said of a sentence into its line's record, before its tokens."""
        record["notes"].setdefault(self.name, []).append(note)
