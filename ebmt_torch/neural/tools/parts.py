"""Finding the optional parts of a trained translator that the tools of this package use.

`engine.find` gives the translator's component of a class, or None. `Collocations` knows which words
tend to occur together, and `NeighbourSearch` finds stored sentences that are like an input.
"""

from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.neighbours.component import NeighbourSearch
from ebmt_torch.errors import require_choice
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.neural.evidence.examples import ExampleSearch
from ebmt_torch.retrieval.example_index import METHODS
from ebmt_torch.systems.translator import Translator


def collocations_of(model: Translator, side: str) -> CollocationModel | None:
    """The collocation model of the `source` or the `target` side, if there is a trained one."""
    component = model.engine.find(Collocations)
    if component is None:
        return None
    table = component.source_collocations if side == "source" else component.target_collocations
    return table if table.is_trained else None


def example_search(
    model: Translator, count: int, method: str | None, threshold: float = 0.0
) -> ExampleSearch:
    """A search by this method, or else by the model's own, with any edit costs it has learned."""
    component = model.engine.find(NeighbourSearch)
    if method is None:
        method = "edit" if component is None else component.config.method
    require_choice("method", method, METHODS)
    costs = component.costs if component is not None and component.config.weighs_edits else None
    return ExampleSearch(count, method, threshold, costs=costs)
