"""Collocation strengths as a bias on an encoder's self-attention."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ebmt_torch.errors import EbmtError

_CHECKPOINT = "_gradient_checkpointing_func"
_TYPICAL_STRENGTH = 0.02  # r spans orders of magnitude, so it is taken on a log scale around this


def _add_bias(bias: Callable[[], Tensor], layer: nn.Module, arguments: Any, options: Any) -> Any:
    states, own = arguments[0] if arguments else options["hidden_states"], bias()
    if own.shape[0] != len(states) or own.shape[-1] != states.shape[1]:
        raise EbmtError("the collocations are not those of this batch: their shape differs")
    name = "mask" if hasattr(layer, "n_heads") else "attention_mask"
    mask, own = options.get(name), own.to(states)
    if mask is not None and mask.dtype == torch.bool:
        own = own.masked_fill(~mask, torch.finfo(own.dtype).min)
    elif mask is not None:
        own = own + mask
    return arguments, options | {name: own}


class CollocationBias(nn.Module):
    """A learned weight for each layer and head of a Marian, BART, M2M100 or T5 encoder."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        # Plain lists, so that the network's own parameters do not become ours.
        self._parts = list(network.get_encoder().named_modules())
        self._layers = [
            x for name, x in self._parts if name.endswith(("self_attn", "SelfAttention"))
        ]
        if not self._layers:
            raise EbmtError(
                f"the encoder of {type(network).__name__} has no self-attention that we know"
            )
        heads = getattr(self._layers[0], "num_heads", None) or self._layers[0].n_heads
        self.weight = nn.Parameter(torch.zeros(len(self._layers), heads, device=network.device))
        self._is_hooked = False

    @contextmanager
    def _hooked(self, closeness: Tensor) -> Iterator[None]:
        def bias(number: int) -> Tensor:
            return self.weight[number, :, None, None] * closeness

        with ExitStack() as hooks:
            for number, layer in enumerate(self._layers) if not self._is_hooked else ():
                hook = partial(_add_bias, partial(bias, number))
                hooks.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
            hooks.callback(setattr, self, "_is_hooked", self._is_hooked)
            self._is_hooked = True
            yield

    @contextmanager
    def forward(self, collocations: Tensor) -> Iterator[None]:
        """Within this context, the encoder is biased by `collocations` [B, S, S]."""
        closeness = (collocations.to(self.weight) / _TYPICAL_STRENGTH).log1p()[:, None]

        def checkpointed(checkpoint: Any, layer: Any, *arguments: Any, **options: Any) -> Any:
            """A checkpointed layer runs again in `backward`, when this context is over."""

            def biased(*inputs: Any, **more: Any) -> Any:
                with self._hooked(closeness):
                    return layer(*inputs, **more)

            return checkpoint(biased, *arguments, **options)

        with ExitStack() as changes, self._hooked(closeness):
            for _, part in self._parts:
                if checkpoint := getattr(part, _CHECKPOINT, None):
                    changes.callback(setattr, part, _CHECKPOINT, checkpoint)
                    setattr(part, _CHECKPOINT, partial(checkpointed, checkpoint))
            yield
