"""The parts of a translator that the bridges lend, where it has them."""

from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.systems.translator import Translator


def collocations_of(model: Translator, side: str) -> CollocationModel | None:
    """The trained model of the `source` or the `target`."""
    if (component := model.engine.find(Collocations)) is None:
        return None
    table = component.source_collocations if side == "source" else component.target_collocations
    return table if table.is_trained else None
