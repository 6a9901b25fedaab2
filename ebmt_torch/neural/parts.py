"""The parts of a translator that the bridges lend, where it has them."""

from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.neighbours.component import NeighbourSearch
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.retrieval.index import Neighbours
from ebmt_torch.systems.translator import Translator


def collocations_of(model: Translator, side: str) -> CollocationModel | None:
    """The trained model of the `source` or the `target`."""
    if (component := model.engine.find(Collocations)) is None:
        return None
    table = component.source_collocations if side == "source" else component.target_collocations
    return table if table.is_trained else None


def find_examples(
    model: Translator,
    inputs: Ragged,
    count: int,
    method: str | None,
    threshold: float = 0.0,
    is_training: bool = False,
) -> Neighbours:
    """By this method, or else by the model's own. Edit costs that it has learned are used."""
    search = model.engine.find(NeighbourSearch)
    if method is None:
        method = "edit" if search is None else search.config.method
    costs = search.costs if search is not None and search.config.weighs_edits else None
    return model.foundation.examples.find(
        inputs, count, method, threshold, costs=costs, is_training=is_training
    )
