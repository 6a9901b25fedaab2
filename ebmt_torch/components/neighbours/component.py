"""Finding each input's nearest examples, once for all the components that use them."""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

from ebmt_torch.components.batch import Batch
from ebmt_torch.components.component import OwnComponent
from ebmt_torch.components.neighbours.edit_costs import CollocationCosts, EditCostConfig
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.errors import require_at_least
from ebmt_torch.retrieval.index import Neighbours, SubstitutionCosts, plain_costs
from ebmt_torch.text.bitext import TextConfig


@dataclass
class NeighboursConfig:
    examples: int = 10
    example_selection: bool = False  # rank the examples by collocation-weighted edit distance
    edit_costs: EditCostConfig = field(default_factory=EditCostConfig)

    def __post_init__(self) -> None:
        require_at_least(1, examples=self.examples)


@register("neighbours")
class NeighbourSearch(OwnComponent):
    Config = NeighboursConfig
    has_top_level_keys = True
    learning_rates: ClassVar = {"edit_costs": 1}

    def __init__(self, config: NeighboursConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.edit_costs = CollocationCosts(config.edit_costs)

    @classmethod
    def requires(cls, config: NeighboursConfig) -> tuple[str, ...]:
        return ("collocations",) if config.example_selection else ()

    def fit(self, training: TrainingSet) -> None:
        if self.config.example_selection:
            training.components["collocations"].fit_source(training)

    def costs(self, batch: Batch) -> SubstitutionCosts:
        if not self.config.example_selection:
            return plain_costs
        return partial(self.edit_costs, batch.components["collocations"].source_collocations)

    def find(self, batch: Batch, count: int | None = None) -> Neighbours:
        index, wanted = batch.foundation.examples, count or self.config.examples

        def search() -> Neighbours:
            if self.config.example_selection:
                return index.nearest_by(batch.ids, wanted, self.costs(batch))
            return index.nearest(batch.ids, wanted, exact=False)

        return batch.once((self.name, wanted), search)
