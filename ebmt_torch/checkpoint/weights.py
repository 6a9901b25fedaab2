"""A checkpoint holds the features' weights by name, so that a new feature needs no migration.

A translation's score is a weighted sum of features, and a `LogLinear` holds the weights as one
vector, with their `names`. A translator has one for each of its *passes*: "ranking" orders the
candidates that the search has found, "search" guides the search if that has its own weights, and
"final" orders the texts of a last step such as a neural network. A `System` that is no translator
has none. The vectors are taken out of the `state_dict` for saving, and put back for loading.

So {"lm": 0.5} loads as [0.5, 0.0] into a model whose features have since become "lm" and "new".
"""

from collections.abc import Mapping
from typing import Any

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.loglinear import LogLinear
from ebmt_torch.systems.registry import System
from ebmt_torch.systems.translator import Translator

NamedWeights = dict[str, dict[str, float]]  # by pass, and then by feature

# By pass: the name of its weights in the `state_dict`.
WEIGHT_TENSORS = {
    "ranking": "weights.weight",
    "search": "first_pass.weight",
    "final": "final_pass.weight",
}


def _passes(model: System) -> dict[str, LogLinear]:
    return model.passes if isinstance(model, Translator) else {}


def split_weights(model: System) -> tuple[dict[str, Any], NamedWeights]:
    """The model's state without its weights, and the weights by name."""
    state = model.state_dict()
    passes = _passes(model)
    for name in passes:
        del state[WEIGHT_TENSORS[name]]
    return state, {name: weights.as_dict() for name, weights in passes.items()}


def join_weights(model: System, state: Mapping[str, Any], saved: NamedWeights) -> dict[str, Any]:
    """The whole state again. A feature newer than the checkpoint weighs 0, so changes nothing."""
    whole = dict(state)
    for name, weights in _passes(model).items():
        for feature, weight in saved[name].items():
            if weight and feature not in weights.names:
                raise EbmtError(
                    f"the checkpoint weighs the feature {feature!r}, which none of its components "
                    "declares any more; restore the feature, or train again"
                )
        values = [saved[name].get(feature, 0.0) for feature in weights.names]
        whole[WEIGHT_TENSORS[name]] = weights.weight.new_tensor(values)
    return whole


def state_under(prefix: str, state: Mapping[str, Any]) -> dict[str, Any]:
    """The state of one submodule: the entries whose names start with `prefix`, without it."""
    return {
        name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)
    }
