"""Collocation strengths as a bias on the self-attention over a source.

A *collocation* is two words that tend to occur together, and its strength r is from 0 to 1. Each
head learns one weight w, and adds w * log(1 + r / 0.02) to the attention score of two subwords. So
r = 0 adds nothing, and r = 0.02 adds w * log 2.

An attention layer adds its mask to its scores anyway, so a hook puts the bias into that mask, and
the network's own code stays as it is. `hooked` gives a hook its state for the length of a context,
and `hook_state` reads that. There are B sources of S subwords.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ebmt_torch.errors import EbmtError
from ebmt_torch.neural.modules.batches import for_beams
from ebmt_torch.neural.modules.hooks import hook_state, hooked

_ATTENTIONS = ("self_attn", "SelfAttention", "attn")  # in Marian and Llama; in T5; in GPT-2
_CHECKPOINT = (
    "_gradient_checkpointing_func"  # through which transformers calls a checkpointed block
)
_TYPICAL_STRENGTH = 0.02  # r spans orders of magnitude, so it is taken on a log scale around this


@dataclass(frozen=True)
class _LayerBias:
    """What one attention layer needs during one pass."""

    weight: Tensor  # [layers, heads]
    number: int  # of this layer
    closeness: Tensor  # [B, 1, S, S]
    is_causal: bool


def _add_bias(layer: nn.Module, arguments: Any, options: Any) -> Any:
    """A hook. It puts the bias [B, heads, S, S] into the mask that the layer is called with."""
    state: _LayerBias | None = hook_state(layer, _add_bias)
    if state is None:
        return None
    hidden = arguments[0] if arguments else options["hidden_states"]  # [rows, length, H]
    length = hidden.shape[1]
    bias = state.weight[state.number, :, None, None] * state.closeness
    mask_name = "mask" if hasattr(layer, "n_heads") else "attention_mask"  # T5 has the first
    mask = options.get(mask_name)

    beyond_source = length - bias.shape[-1]  # places that have no collocations
    if state.is_causal:
        if beyond_source < 0:  # a single step after the prompt
            return None
        if mask is None:  # the layer would make it, but only if it gets none
            mask = hidden.new_ones(length, length, dtype=torch.bool).tril()
        more_keys = mask.shape[-1] - bias.shape[-1]
        bias = pad(for_beams(bias, len(hidden)), (0, more_keys, 0, beyond_source))
    elif beyond_source != 0 or len(bias) != len(hidden):
        raise EbmtError("the collocations are not those of this batch: their shape differs")

    bias = bias.to(hidden)
    if mask is not None and mask.dtype == torch.bool:
        bias = torch.where(mask, bias, torch.finfo(bias.dtype).min)
    elif mask is not None:
        bias = bias + mask
    options = options | {mask_name: bias}
    if bias.requires_grad and not hidden.requires_grad:
        # CUDA's memory-efficient attention cannot give a gradient to its mask alone.
        hidden = hidden + 0 * state.weight.sum().to(hidden)
        if arguments:
            return (hidden, *arguments[1:]), options
        options["hidden_states"] = hidden
    return arguments, options


def _reader(network: Any) -> nn.Module:
    """The part that reads the source."""
    if hasattr(network, "get_base_model"):  # peft's wrapper
        network = network.get_base_model()
    is_causal = not network.config.is_encoder_decoder
    reader: nn.Module = network.base_model if is_causal else network.get_encoder()
    return reader


def _attention_layers(network: Any) -> list[nn.Module]:
    """The self-attention layers that read the source, which are known by their names."""
    parts = _reader(network).named_modules()
    return [part for name, part in parts if name.rpartition(".")[2] in _ATTENTIONS]


class AttentionWeights(nn.Module):
    """A learned weight for each layer and head. It does not hold the network."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        layers = _attention_layers(network)
        if not layers:
            raise EbmtError(f"{type(network).__name__} has no self-attention that we know")
        heads = network.config.num_attention_heads  # those of the encoder, if there is one
        self.weight = nn.Parameter(torch.zeros(len(layers), heads, device=network.device))

    @contextmanager
    def biasing(self, network: Any, collocations: Tensor) -> Iterator[None]:
        """Within this context, the network's attention is biased by `collocations` [B, S, S]."""
        closeness = (collocations.to(self.weight) / _TYPICAL_STRENGTH).log1p()[:, None]
        layers = _attention_layers(network)
        is_causal = not network.config.is_encoder_decoder

        @contextmanager
        def in_all_layers() -> Iterator[None]:
            with ExitStack() as hooks:
                for number, layer in enumerate(layers):
                    bias = _LayerBias(self.weight, number, closeness, is_causal)
                    hooks.enter_context(hooked(layer, _add_bias, bias, is_before=True))
                yield

        def checkpointed(checkpoint: Any, block: Any, *arguments: Any, **options: Any) -> Any:
            """A checkpointed block runs again in `backward`, when this context is over."""

            def biased(*inputs: Any, **more: Any) -> Any:
                with in_all_layers():
                    return block(*inputs, **more)

            return checkpoint(biased, *arguments, **options)

        with ExitStack() as changes, in_all_layers():
            for part in _reader(network).modules():
                checkpoint = vars(part).get(_CHECKPOINT)
                if checkpoint is not None:
                    changes.callback(setattr, part, _CHECKPOINT, checkpoint)  # undoes the next
                    setattr(part, _CHECKPOINT, partial(checkpointed, checkpoint))
            yield


class CollocationBias(AttentionWeights):
    """The bias on its own, for an encoder or a decoder-only network that has no other feature.

    Call it with the strengths [B, S, S] that `FeatureCollator` gives as `collocations`, and run the
    network within that context. Its weights start at 0, and must be given to the optimiser.

    >>> from transformers import GPT2Config, GPT2LMHeadModel
    >>> network = GPT2LMHeadModel(GPT2Config(n_embd=8, n_layer=1, n_head=2))
    >>> bias = CollocationBias(network)
    >>> with bias(torch.rand(1, 3, 3)):
    ...     logits = network(torch.tensor([[5, 6, 7]])).logits
    >>> logits.sum().backward()
    >>> bias.weight.grad.shape  # [layers, heads]
    torch.Size([1, 2])
    """

    def __init__(self, network: Any) -> None:
        super().__init__(network)
        self._networks = [network]  # in a list, so that its parameters do not become ours

    def forward(self, collocations: Tensor) -> AbstractContextManager[None]:
        """Within this context, attention is biased by `collocations` [B, S, S]."""
        return self.biasing(self._networks[0], collocations)
