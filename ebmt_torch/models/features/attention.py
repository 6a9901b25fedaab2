"""Collocation strengths as a bias on the self-attention over a source."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError

_ATTENTIONS = "self_attn", "SelfAttention", "attn"  # in Marian and Llama; in T5; in GPT-2
_CHECKPOINT = "_gradient_checkpointing_func"
_TYPICAL_STRENGTH = 0.02  # r spans orders of magnitude, so it is taken on a log scale around this


def for_beams(feature: Tensor, rows: int) -> Tensor:
    """`generate` gives each sentence several rows, which stand together."""
    if rows % len(feature):
        raise EbmtError("the features are not those of this batch: their shape differs")
    return feature if rows == len(feature) else feature.repeat_interleave(rows // len(feature), 0)


def _add_bias(
    bias: Callable[[], Tensor], is_causal: bool, layer: nn.Module, arguments: Any, options: Any
) -> Any:
    """Puts the bias [B, heads, S, S] into the mask that one attention layer is called with."""
    states, own = arguments[0] if arguments else options["hidden_states"], bias()
    name = "mask" if hasattr(layer, "n_heads") else "attention_mask"
    mask, extra = options.get(name), states.shape[1] - own.shape[-1]
    if is_causal and extra < 0:  # a step after the prompt, whose word has no collocations
        return None
    if is_causal:
        if mask is None:  # the layer would make it, but only if it gets none
            mask = states.new_ones(states.shape[1], states.shape[1], dtype=torch.bool).tril()
        own = pad(for_beams(own, len(states)), (0, mask.shape[-1] - own.shape[-1], 0, extra))
    elif extra or len(own) != len(states):
        raise EbmtError("the collocations are not those of this batch: their shape differs")
    own = own.to(states)
    if mask is not None and mask.dtype == torch.bool:
        own = torch.where(mask, own, torch.finfo(own.dtype).min)
    elif mask is not None:
        own = own + mask
    return arguments, options | {name: own}


class CollocationBias(nn.Module):
    """A learned weight for each layer and head of an encoder, or of a decoder-only network."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self._is_causal = not network.config.is_encoder_decoder
        # Plain lists, so that the network's own parameters do not become ours.
        reader = network.base_model if self._is_causal else network.get_encoder()
        self._parts = list(reader.named_modules())
        self._layers = [x for name, x in self._parts if name.rpartition(".")[2] in _ATTENTIONS]
        if not self._layers:
            raise EbmtError(f"{type(network).__name__} has no self-attention that we know")
        heads = network.config.num_attention_heads  # those of the encoder, if there is one
        self.weight = nn.Parameter(torch.zeros(len(self._layers), heads, device=network.device))
        self._is_hooked = False

    @contextmanager
    def _hooked(self, closeness: Tensor) -> Iterator[None]:
        def bias(number: int) -> Tensor:
            return self.weight[number, :, None, None] * closeness

        with ExitStack() as hooks:
            for number, layer in enumerate(self._layers) if not self._is_hooked else ():
                hook = partial(_add_bias, partial(bias, number), self._is_causal)
                hooks.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
            hooks.callback(setattr, self, "_is_hooked", self._is_hooked)
            self._is_hooked = True
            yield

    @contextmanager
    def forward(self, collocations: Tensor) -> Iterator[None]:
        """Within this context, attention is biased by `collocations` [B, S, S]."""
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
