"""The parts of a translator that the bridges lend, where it has them."""

from typing import Any

from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.systems.translator import Translator


def collocations_of(model: Translator, side: str) -> CollocationModel | None:
    """The trained model of the `source` or the `target`."""
    table = getattr(model.engine.components.get("collocations"), f"{side}_collocations", None)
    return table if table is not None and table.is_trained else None


def active_component(model: Translator, name: str) -> Any:
    """`voice` or `clauses`, or None if it is absent or idle for this language."""
    component: Any = model.engine.components.get(name)
    return None if component is None or component.is_idle else component
