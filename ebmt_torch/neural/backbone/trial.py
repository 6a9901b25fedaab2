"""Trying a network on one sentence, so that one that cannot work fails before any training."""

import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.neural.backbone.network import Network
from ebmt_torch.neural.backbone.steps import DecoderSteps
from ebmt_torch.ops.devices import is_out_of_memory

_TEXTS = ["A short test.", "A test."]  # of two lengths, so that there is padding


@torch.no_grad()
def try_network(network: Network, name: str) -> None:
    """Score a given text, and take a step of the search in which rows split and end."""
    try:
        inputs = network.inputs(_TEXTS)
        outputs = network.outputs(_TEXTS)
        logits = network.logits(inputs, outputs)
        steps = DecoderSteps(network, inputs)
        parents = torch.tensor([1, 1, 1], device=network.device)
        steps.advance(parents, torch.full_like(parents, outputs[1][0]))
    except Exception as error:  # each family fails in its own way
        if isinstance(error, EbmtError) or is_out_of_memory(error):
            raise
        message = f"{type(error).__name__}: {error}"
        cause = " ".join(message.split())[:200]  # on one line
        raise EbmtError(
            f"the network {name} does not work here ({cause}); choose another"
        ) from error
    if logits.isnan().any() or steps.logits.isnan().any():
        raise EbmtError(f"the network {name} gives NaN; try model.network_precision=float32")
