"""The component `neighbours`: each input's nearest examples, found once for all who use them.

An example is a stored pair of a source and its translation. By default, the nearest are those whose
source needs the fewest edits to become the input, for their length. "I like tea" needs one edit in
three words to become "I like coffee", so its similarity is 2/3. With the method `collocations`, the
cost of an edit also depends on its words' *collocations*: which other words they go with.

It translates nothing itself. Other components call `find`, which gives `Neighbours`: three vectors
with an input's number, an example's number and their similarity.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import Needs
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.errors import require_at_least, require_choice
from ebmt_torch.ops.edit import plain_costs
from ebmt_torch.retrieval.edit_costs import CollocationCosts, EditCostConfig
from ebmt_torch.retrieval.example_index import METHODS
from ebmt_torch.retrieval.index import SubstitutionCosts
from ebmt_torch.retrieval.neighbours import Neighbours
from ebmt_torch.text.bitext import TextConfig


@dataclass
class NeighboursConfig:
    """The keys of the `neighbours` component, which stand directly under `model.`."""

    examples: int = 10  # that are found for each input
    example_method: str | None = None  # edit, collocations, bm25 or coverage
    example_selection: bool = False  # if no method is set, take `collocations` and not `edit`
    edit_costs: EditCostConfig = field(default_factory=EditCostConfig)

    def __post_init__(self) -> None:
        require_at_least(1, examples=self.examples)
        require_choice("example_method", self.method, METHODS)

    @property
    def method(self) -> str:
        if self.example_method:
            return self.example_method
        return "collocations" if self.example_selection else "edit"

    @property
    def weighs_edits(self) -> bool:
        return self.method == "collocations"


@register("neighbours")
class NeighbourSearch(Component):
    """Retrieves examples by one of the methods of `ExampleIndex`."""

    Config = NeighboursConfig
    has_top_level_keys = True
    thread_safe = inference_safe = runs_own_stages = True
    collocations = Needs(Collocations, when=lambda config: config.weighs_edits)
    learning_rates: ClassVar = {"edit_costs": 1}

    def __init__(self, config: NeighboursConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.edit_costs = CollocationCosts(config.edit_costs)

    def fit(self, training: TrainingSet) -> None:
        if self.config.weighs_edits:
            self.collocations.fit_source(training)

    @property
    def costs(self) -> SubstitutionCosts:
        """The function that says what it costs to put one word in place of another."""
        if not self.config.weighs_edits:
            return plain_costs
        return partial(self.edit_costs, self.collocations.source_collocations)

    def find(self, batch: Batch, count: int | None = None) -> Neighbours:
        """Give the `count` nearest examples of each input. A batch is searched only once."""
        index = batch.foundation.examples
        wanted = count if count else self.config.examples

        def search() -> Neighbours:
            return index.find(batch.ids, wanted, self.config.method, exact=False, costs=self.costs)

        return batch.once((self.name, wanted), search)
