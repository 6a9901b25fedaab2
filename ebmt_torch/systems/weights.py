"""The starting weights of a list of components.

A translation's score is a weighted sum of named features, and a `LogLinear` holds one set of
weights. A translator has up to three sets: one for the search, one that ranks the search's
candidates, and one for a final pass, in which a *proposer* such as a neural network offers texts.

A *component* is a part of a translator. It declares a weight for each of its features: in `weights`
if the search can use the feature, and in `candidate_weights` if that needs a whole translation. The
config's `preset_weights`, which come with `model=NAME`, overrule those, and the user's `weights`
overrule both.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ebmt_torch.components.component import Component
from ebmt_torch.components.dependencies import of_kind
from ebmt_torch.components.roles import ProposesCandidates
from ebmt_torch.errors import EbmtError, require_choice
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.systems.config import TranslatorConfig


def _only(weights: Mapping[str, float], names: Collection[str]) -> dict[str, float]:
    return {name: weight for name, weight in weights.items() if name in names}


def _declared_weights(components: Sequence[Component]) -> dict[str, float]:
    """Gives the components' weights, both for the search and for whole candidates."""
    declared: dict[str, float] = {}
    for component in components:
        listings = (component.weights, component.candidate_weights)
        if not all(isinstance(listing, Mapping) for listing in listings):
            raise EbmtError(f"the weights of {component.name!r} must be dicts, by feature name")
        for listing in listings:
            for name, weight in listing.items():
                if name in declared:
                    raise EbmtError(f"the feature {name!r} of {component.name!r} is declared twice")
                declared[name] = float(weight)
    return declared


def _declared_final_weights(components: Sequence[Component]) -> dict[str, float]:
    """Gives the weights of the component that makes a final pass, if there is one."""
    proposers: list[Any] = of_kind(ProposesCandidates, components)
    if not proposers:
        return {}
    if len(proposers) > 1:
        names = " and ".join(repr(proposer.name) for proposer in proposers)
        raise EbmtError(f"{names} both make a final pass, and a translator has only one")
    proposer = proposers[0]
    if not getattr(proposer, "final_weights", None):
        raise EbmtError(f"{proposer.name!r} must list its features in `final_weights`")
    return {name: float(weight) for name, weight in proposer.final_weights.items()}


def starting_weights(
    config: TranslatorConfig, components: Sequence[Component]
) -> tuple[LogLinear, LogLinear | None]:
    """Gives the weights that rank the candidates and, with `two_passes`, those of the search.

    Tuning starts from these weights and stays near them. With too little data, it is skipped.
    """
    ranking = _declared_weights(components)
    ranking |= _only(config.preset_weights, ranking)
    for name in config.weights:
        require_choice("weights", name, [*ranking, *_declared_final_weights(components)])
    from_user = _only(config.weights, ranking)
    if not config.default_weights:
        ranking = dict.fromkeys(ranking, 0.0)
    ranking |= from_user
    if not config.two_passes:
        return LogLinear(ranking), None

    search = {}
    for component in components:
        for name in component.weights:
            search[name] = ranking[name]
    for component in components:
        component.adjust_passes(search, ranking)  # changes both in place
    return LogLinear(ranking | from_user), LogLinear(search)


def starting_final_weights(
    config: TranslatorConfig, components: Sequence[Component]
) -> LogLinear | None:
    """Gives the weights of the final pass, if there is one.

    The features of the other components are among them, and start at 0.
    """
    final = _declared_final_weights(components)
    if not final:
        return None
    final |= _only(config.weights, final)
    others = dict.fromkeys(_declared_weights(components), 0.0)
    return LogLinear(final | others)
