"""Completing a checkpoint of format 2 that was saved before a module learned more.

A module saves what is not a tensor, such as a vocabulary, as a JSON list in its *extra state*.
"""

from typing import Any

from ebmt_torch.ops.tables import json_tensor, tensor_json

_SCRATCH_NETWORK = "components.network.scratch._extra_state"
_NO_SIZE = {"width": 0, "layers": 0, "dropout": 0.0, "subwords": 0}


def complete_scratch_network(state: dict[str, Any]) -> None:
    """Add a size and a length penalty to a new network that has only its subwords and its seed.

    Such a checkpoint has every size in its config, which overrules the size that is added here.
    """
    if _SCRATCH_NETWORK not in state:
        return
    pieces, seed, *learned = tensor_json(state[_SCRATCH_NETWORK])
    if not learned:
        length_penalty = None
        state[_SCRATCH_NETWORK] = json_tensor([pieces, seed, _NO_SIZE, length_penalty])
