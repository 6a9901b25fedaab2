"""The starting weights of a list of components."""

from collections.abc import Mapping, Sequence

from ebmt_torch.components.component import Component
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.systems.config import TranslatorConfig


def _declared(components: Sequence[Component]) -> dict[str, float]:
    weights: dict[str, float] = {}
    for component in components:
        if not all(
            isinstance(x, Mapping) for x in (component.weights, component.candidate_weights)
        ):
            raise EbmtError(f"the weights of {component.name!r} must be dicts, by feature name")
        for name, weight in (*component.weights.items(), *component.candidate_weights.items()):
            if name in weights:
                raise EbmtError(f"the feature {name!r} of {component.name!r} is declared twice")
            weights[name] = float(weight)
    return weights


def starting_weights(
    config: TranslatorConfig, components: Sequence[Component]
) -> tuple[LogLinear, LogLinear | None]:
    """Those that rank the candidates and, with two passes, those of the search.

    Tuning starts from them and stays near them. With too little data to tune on, they stay.
    """
    ranking = _declared(components)
    ranking |= {name: x for name, x in config.preset_weights.items() if name in ranking}
    final = {name for component in components for name in component.final_weights}
    for name in config.weights:
        require_choice("weights", name, [*ranking, *final])
    given = {name: x for name, x in config.weights.items() if name in ranking}
    if not config.default_weights:
        ranking = dict.fromkeys(ranking, 0.0)
    ranking |= given
    if not config.two_passes:
        return LogLinear(ranking), None
    search = {name: ranking[name] for component in components for name in component.weights}
    for component in components:
        component.adjust_passes(search, ranking)
    return LogLinear(ranking | given), LogLinear(search)


def starting_final_weights(
    config: TranslatorConfig, components: Sequence[Component]
) -> LogLinear | None:
    """Those of a third pass, if a component makes one. The other features start at 0 there."""
    own = {name: x for component in components for name, x in component.final_weights.items()}
    own |= {name: x for name, x in config.weights.items() if name in own}
    return LogLinear(own | dict.fromkeys(_declared(components), 0.0)) if own else None
