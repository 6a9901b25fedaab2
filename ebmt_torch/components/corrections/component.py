"""The component `corrections`: many small weights that correct the scores of candidates.

A *candidate* is one of the best whole translations that the search has found. It is read as a row
of *steps*, each of which writes one word. A step has *facts*: its `word`, the words before that
(`back1`), the source word that it translates (`origin`), and so on. Each line of TEMPLATES names
some facts, and each combination of their values has a weight. A candidate's score is the sum of
those weights over its steps. `tuning.on_corpus` adds this component and trains it.

When "red car" becomes "voiture rouge", the second step gets a weight for (rouge, voiture) from the
template "word back1", and one for (rouge, red) from "word origin".

There are too many combinations to list, so each is hashed to a *slot* in one table of weights.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.component import Component, NoSettings
from ebmt_torch.components.corrections.classes import CLASSES, WordClasses
from ebmt_torch.components.corrections.steps import (
    FACTS,
    SOURCE_FACTS,
    TARGET_FACTS,
    Steps,
    find_steps,
)
from ebmt_torch.components.dependencies import Uses
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.components.joint.component import Joint
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.ops.hashing import hash_columns, scramble
from ebmt_torch.ops.ragged import take
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import text_key

# "word.ending" is the word's last letters, and "word.cluster" its group of similar words. "left"
# and "right" are the origin's neighbours, and "opening" and "closing" the source's first and last
# word. "jump" is the distance from the last step's origin to this one's. A word's "collocate" is
# the word of its sentence that it goes with most strongly.
# Saved weights are found by the hashes of these lines, so a change needs a new format.
TEMPLATES = (
    # the target's n-grams
    "word",
    "word back1",
    "word back1 back2",
    "word.ending",
    "word.ending back1.ending",
    "word.ending back1.ending back2.ending",
    "word.ending back2.ending",
    "word.ending back3.ending",
    "word.cluster back1.cluster",
    "word.cluster back1.cluster back2.cluster",
    "word.cluster back1.cluster back2.cluster back3.cluster",
    "word back1.cluster",
    "word.cluster back1",
    # a translation in its context
    "word origin",
    "word origin left",
    "word origin right",
    "word origin back1",
    "word.ending origin.cluster",
    "word.cluster origin.cluster left.cluster",
    "word.cluster origin.cluster right.cluster",
    "word opening",
    "word closing",
    # word order
    "jump origin",
    "jump last_origin",
    "jump word",
    "jump back1",
    "jump origin.cluster last_origin.cluster",
    "jump word.cluster back1.cluster",
    # collocations
    "word collocate",
    "word.ending collocate.ending",
    "word origin_collocate",
    "word origin origin_collocate",
)
# The facts whose classes some template uses.
_CLASSED = {name.partition(".")[0] for name in " ".join(TEMPLATES).split() if "." in name}
_MOST_WEIGHTS = 1 << 22  # 16 MB of float32
_WEIGHTS_PER_STEP = 8  # the table's size, for each step of the training lists


@register("corrections")
class Corrections(Component):
    """A sparse linear model of a candidate's words in their contexts, with hashed features."""

    thread_safe = inference_safe = True
    collocations = Uses(Collocations)
    joint = Uses(Joint)
    learning_rates: ClassVar = {}  # `tuning.epochs` leaves it alone
    candidate_weights: Mapping[str, float] = {"corrections": 1.0}

    def __init__(self, config: NoSettings, text: TextConfig) -> None:
        super().__init__(config, text)
        self.source_classes = WordClasses()
        self.target_classes = WordClasses()
        self.table = nn.Parameter(torch.zeros(0))  # features share its slots, by their hashes

    def initialize(self, foundation: Foundation, steps: int) -> None:
        """Class the words, and make a table of zeros that suits this many training steps.

        Words are clustered by their vectors in the network of the component `joint`, if the system
        has one.
        """
        source_vectors = []
        target_vectors = []
        if self.joint is not None and self.joint.network.is_trained:
            network = self.joint.network
            source_vectors = [network.source_vectors]
            target_vectors = [network.target_vectors, network.output_vectors]
        self.source_classes.fit(foundation.source_language, source_vectors)
        self.target_classes.fit(foundation.target_language, target_vectors)
        self.table.data = self.table.new_zeros(min(_WEIGHTS_PER_STEP * steps, _MOST_WEIGHTS))

    def refit(self, tuned: Any, training: TrainingSet) -> None:
        self.load_state_dict(tuned.state_dict())

    def slots(self, table: Tensor) -> Tensor:
        """From the facts [steps, FACTS], find the slots of the weights [steps, TEMPLATES]."""
        facts = dict(zip(FACTS, table.T.contiguous(), strict=True))
        for name in (*SOURCE_FACTS, *TARGET_FACTS):
            if name in _CLASSED:
                classes = self.source_classes if name in SOURCE_FACTS else self.target_classes
                for class_name, column in zip(CLASSES, classes(facts[name]).T, strict=True):
                    facts[f"{name}.{class_name}"] = column

        slots = []
        for template in TEMPLATES:
            columns = [facts[name] for name in template.split()]
            key = hash_columns(*columns) ^ text_key(template)
            slots.append(((scramble(key) >> 16) % len(self.table)).int())
        return torch.stack(slots, 1)

    def forward(self, steps: Steps) -> Tensor:
        """Score each candidate. The table of `steps` must hold their `slots`, not their facts."""
        slots = steps.table.values  # [steps, TEMPLATES]
        weights = take(self.table, slots.flatten().long()).view(slots.shape)
        return steps.sums(weights.sum(1))

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if not len(self.table):
            return {}
        steps = find_steps(batch, candidates, self.collocations)
        slots = steps.table.with_values(self.slots(steps.table.values))
        return {"corrections": self(replace(steps, table=slots))}
