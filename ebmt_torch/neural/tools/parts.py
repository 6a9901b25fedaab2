"""The parts of a translator that these tools lend, where it has them."""

from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.neighbours.component import NeighbourSearch
from ebmt_torch.errors import require_choice
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.neural.evidence.examples import ExampleSearch
from ebmt_torch.retrieval.example_index import METHODS
from ebmt_torch.systems.translator import Translator


def collocations_of(model: Translator, side: str) -> CollocationModel | None:
    """The trained model of the `source` or the `target`."""
    if (component := model.engine.find(Collocations)) is None:
        return None
    table = component.source_collocations if side == "source" else component.target_collocations
    return table if table.is_trained else None


def example_search(
    model: Translator, count: int, method: str | None, threshold: float = 0.0
) -> ExampleSearch:
    """By this method, or else by the model's own. Edit costs that it has learned are used."""
    own = model.engine.find(NeighbourSearch)
    if method is None:
        method = "edit" if own is None else own.config.method
    require_choice("method", method, METHODS)
    costs = own.costs if own is not None and own.config.weighs_edits else None
    return ExampleSearch(count, method, threshold, costs=costs)
