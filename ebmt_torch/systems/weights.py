"""The starting weights of a list of components."""

from collections.abc import Mapping, Sequence
from typing import Any

from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import of_kind
from ebmt_torch.components.roles import ProposesCandidates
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


def _proposed(components: Sequence[Component]) -> dict[str, float]:
    proposers: list[Any] = of_kind(ProposesCandidates, components)
    if len(proposers) > 1:
        names = " and ".join(repr(each.name) for each in proposers)
        raise EbmtError(f"{names} both make a final pass, and a translator has only one")
    if proposers and not getattr(proposers[0], "final_weights", None):
        raise EbmtError(f"{proposers[0].name!r} must list its features in `final_weights`")
    return {name: float(x) for each in proposers for name, x in each.final_weights.items()}


def starting_weights(
    config: TranslatorConfig, components: Sequence[Component]
) -> tuple[LogLinear, LogLinear | None]:
    """Those that rank the candidates and, with two passes, those of the search.

    Tuning starts from them and stays near them. With too little data to tune on, they stay.
    """
    ranking = _declared(components)
    ranking |= {name: x for name, x in config.preset_weights.items() if name in ranking}
    for name in config.weights:
        require_choice("weights", name, [*ranking, *_proposed(components)])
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
    own = _proposed(components)
    own |= {name: x for name, x in config.weights.items() if name in own}
    return LogLinear(own | dict.fromkeys(_declared(components), 0.0)) if own else None
