"""Collocation strengths as a bias on an encoder's self-attention."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError

_TYPICAL_STRENGTH = 0.02  # r spans orders of magnitude, so it is taken on a log scale around this


def _add_bias(bias: Tensor, _: nn.Module, arguments: Any, options: dict[str, Any]) -> Any:
    states = arguments[0] if arguments else options["hidden_states"]
    if bias.shape[0] != len(states) or bias.shape[-1] != states.shape[1]:
        raise EbmtError("the collocations are not those of this batch: their shape differs")
    mask, bias = options.get("attention_mask"), bias.to(states)
    if mask is not None and mask.dtype == torch.bool:
        bias = bias.masked_fill(~mask, torch.finfo(bias.dtype).min)
    elif mask is not None:
        bias = bias + mask
    return arguments, options | {"attention_mask": bias}


class CollocationBias(nn.Module):
    """A learned weight for each layer and head of a Marian, BART or M2M100 encoder."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        modules = network.get_encoder().named_modules()
        # A plain list, so that the network's own parameters do not become ours.
        self._layers = [module for name, module in modules if name.endswith("self_attn")]
        if not self._layers:
            raise EbmtError(f"the encoder of {type(network).__name__} has no `self_attn` layers")
        shape = len(self._layers), self._layers[0].num_heads
        self.weight = nn.Parameter(torch.zeros(shape, device=network.device))

    @contextmanager
    def forward(self, collocations: Tensor) -> Iterator[None]:
        """Within this context, the encoder is biased by `collocations` [B, S, S]."""
        closeness = (collocations.to(self.weight) / _TYPICAL_STRENGTH).log1p()[:, None]
        with ExitStack() as hooks:
            for layer, weight in zip(self._layers, self.weight, strict=True):
                hook = partial(_add_bias, weight[:, None, None] * closeness)
                hooks.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
            yield
