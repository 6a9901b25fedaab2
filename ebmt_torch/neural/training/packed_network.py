"""A faster forward pass for training a small Transformer from scratch.

It computes what transformers' M2M100 does, from that model's own weights. Biases stay at 0 and the
gains of the layers' norms at 1, so they are left out. It saves time in three ways:

- Batches are *packed*: a row holds several sentences end to end. A `PackedSide` has each subword's
  `ids`, its `position` in its sentence, and the number of its `pair`. In a row whose pairs are 1 1
  1 2 2, the first three subwords attend only to each other, and so do the last two.
- Nearly all packed batches have one shape, so the layers are compiled for just that shape.
- The loss may score only some `Candidates`: the batch's own subwords, and a sample of the others.
  Each of the sample `stands_for` several that were left out.

`PairsOfRows` is a list of sources and a list of targets, in subword ids. `ScratchNetwork` has the
settings and the vocabulary. There are B rows, in which T subwords attend to S.
"""

import logging
from collections.abc import Callable
from statistics import mode
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, embedding, gelu, layer_norm, linear, normalize

from ebmt_torch.neural.backbone.network import PairsOfRows, Rows
from ebmt_torch.neural.backbone.scratch import ScratchNetwork
from ebmt_torch.neural.training.packing import PackedSide, pack, packed_groups, row_count, row_width
from ebmt_torch.neural.training.sampled_softmax import (
    Candidates,
    all_candidates,
    sampled_candidates,
    smoothed_loss,
)
from ebmt_torch.neural.training.stream import selected
from ebmt_torch.neural.training.subword_dropout import SubwordDropout

logger = logging.getLogger(__name__)

_LOGIT_RANGE = 18.0  # the largest logit at first, when a state points along a subword's vector
_HIDDEN = -1e4  # is added to the score of what a subword may not attend to
_POOL_SIZE = 1 << 22  # of the random numbers that dropout's masks are cut from
# The loss scores so many candidates for each token of a batch. About half are the targets' own.
_CANDIDATES_PER_TOKEN = 0.35


def _normalised(states: Tensor, dtype: torch.dtype) -> Tensor:
    return layer_norm(states, states.shape[-1:]).to(dtype)


def _project(states: Tensor, *layers: Any) -> tuple[Tensor, ...]:
    """Each layer's output, from one product."""
    weights = torch.cat([layer.weight for layer in layers]).to(states.dtype)
    return linear(states, weights).chunk(len(layers), -1)


def _attend(attention: Any, queries: Tensor, keys: Tensor, values: Tensor, bias: Tensor) -> Tensor:
    """[B, T, width] from [B, S, width]; `bias` is [B, 1, T, S]."""
    queries, keys, values = (
        side.unflatten(2, (attention.num_heads, -1)).transpose(1, 2)  # [B, heads, T, head width]
        for side in (queries, keys, values)
    )
    scores = (queries @ keys.mT).to(bias.dtype) * queries.shape[3] ** -0.5 + bias
    mixed = scores.softmax(3).to(values.dtype) @ values
    return _project(mixed.transpose(1, 2).flatten(2), attention.out_proj)[0]


def run_layer(
    layer: Any,
    states: Tensor,
    bias: Tensor,
    kept: list[Tensor],
    encoded: Tensor | None = None,
    encoded_bias: Tensor | None = None,
) -> Tensor:
    """One layer of the encoder or, with `encoded`, of the decoder. `kept` are dropout's masks."""
    dtype = kept[0].dtype
    attention = layer.self_attn
    inputs = _normalised(states, dtype)
    queries, keys, values = _project(inputs, attention.q_proj, attention.k_proj, attention.v_proj)
    states = states + kept[0] * _attend(attention, queries, keys, values, bias)
    if encoded is not None and encoded_bias is not None:
        attention = layer.encoder_attn
        (queries,) = _project(_normalised(states, dtype), attention.q_proj)
        keys, values = _project(encoded, attention.k_proj, attention.v_proj)
        states = states + kept[2] * _attend(attention, queries, keys, values, encoded_bias)
    (hidden,) = _project(_normalised(states, dtype), layer.fc1)
    return states + kept[1] * _project(gelu(hidden), layer.fc2)[0]


class PackedNetwork(nn.Module):
    """Gives the loss of some pairs. Call `finish` before the model is used in any other way."""

    def __init__(
        self,
        model: Any,
        scratch: ScratchNetwork,
        batch_tokens: int,
        dtype: torch.dtype,
        may_compile: bool,
    ) -> None:
        super().__init__()
        self.model = model
        self.batch_tokens = batch_tokens
        self.dtype = dtype  # the precision of matrix products
        self.word_dropout = scratch.config.word_dropout
        self.subword_dropout = SubwordDropout(scratch.pieces, scratch.config.subword_dropout)
        self.samples_softmax = scratch.config.sampled_softmax
        self.may_compile = may_compile
        self._compiled_shape: tuple[int, ...] | None = None
        self._compiled: dict[Callable[..., Tensor], Callable[..., Tensor]] = {}
        generator = torch.Generator().manual_seed(scratch.seed)
        self._initialise(generator)
        # Drawing random numbers takes a CPU as long as the products, so masks are cut from a pool.
        size = max(_POOL_SIZE, 4 * batch_tokens * model.config.d_model)
        share = model.config.dropout
        is_kept = torch.rand(size, generator=generator, device="cpu") >= share
        self._pool: Tensor = (is_kept / max(1 - share, 1e-9)).to(model.device, dtype)

    @torch.no_grad()
    def _initialise(self, generator: torch.Generator) -> None:
        """Zeroes each layer's output weights, so the learning rate can be high from the start."""
        model = self.model
        model.requires_grad_(False)
        for name, part in model.named_modules():
            if isinstance(part, nn.Linear):
                part.weight.requires_grad_()
            if name.endswith(("out_proj", "fc2")):
                part.weight.zero_()
        table = model.get_input_embeddings().weight
        table.copy_(normalize(torch.randn(table.shape, generator=generator, device="cpu")))
        gain = model.get_decoder().layer_norm.weight.requires_grad_()
        gain.fill_(_LOGIT_RANGE / len(gain) ** 0.5)

    @torch.no_grad()
    def finish(self) -> None:
        """Scales the stored embeddings to length 1, as training used them.

        This normalisation is from Nguyen and Salazar (2019).
        """
        table = self.model.get_input_embeddings().weight
        table.copy_(normalize(table))

    def batches(self, pairs: PairsOfRows, seed: int) -> list[PairsOfRows]:
        """Gives one epoch's batches, after cutting some subwords at random into smaller ones."""
        longest = self.model.config.max_position_embeddings
        sources = self.subword_dropout(pairs[0], 2 * seed, longest)
        targets = self.subword_dropout(pairs[1], 2 * seed + 1, longest)
        groups = packed_groups((sources, targets), self.batch_tokens, seed)
        if self.may_compile and self._compiled_shape is None:
            firsts = [group[0] for group in groups]  # a batch's first pair sets its width
            width = mode(row_width(max(len(sources[row]), len(targets[row]))) for row in firsts)
            self._compiled_shape = row_count(width, self.batch_tokens), width
        return [selected((sources, targets), group) for group in groups]

    def _kept(self, states: Tensor) -> Tensor:
        """A mask of dropout for these states: 0 for what is dropped, and over 1 for the rest."""
        if not self.training:
            return states.new_ones((), dtype=self.dtype)
        count = states.numel()
        if count >= len(self._pool):
            return dropout(torch.ones_like(states, dtype=self.dtype), self.model.config.dropout)
        start = int(torch.randint(len(self._pool) - count, (), device="cpu"))
        return self._pool[start : start + count].view(states.shape).clone()

    def _embed(self, table: Tensor, ids: Tensor, position: Tensor) -> Tensor:
        vectors: Tensor = embedding(ids, table) * table.shape[1] ** 0.5
        if self.training:  # word dropout (Sennrich et al., 2016)
            vectors = vectors * (torch.rand_like(vectors[:, :, :1]) >= self.word_dropout)
        sinusoids: Tensor = self.model.get_encoder().embed_positions.weights
        vectors = vectors + sinusoids[position]
        return vectors * self._kept(vectors)

    def _bias(self, asking: PackedSide, seen: PackedSide, is_causal: bool = False) -> Tensor:
        """[B, 1, T, S]: a subword attends only within its own pair."""
        is_visible = asking.pair[:, :, None] == seen.pair[:, None, :]
        if is_causal:
            is_visible = is_visible.tril()
        dtype: torch.dtype = self.model.dtype
        return torch.where(is_visible, 0.0, _HIDDEN).to(dtype)[:, None]

    def _call(self, function: Callable[..., Tensor], shape: tuple[int, ...], *given: Any) -> Tensor:
        """Calls the function, compiled if the batch has the usual shape and compiling works."""
        if not self.training or shape != self._compiled_shape or not self.may_compile:
            return function(*given)
        if function not in self._compiled:
            self._compiled[function] = torch.compile(function, dynamic=False)
        try:
            return self._compiled[function](*given)
        except RuntimeError as error:
            result = function(*given)  # it raises again if the compiler was not at fault
            logger.warning("The layers are not compiled, so training is slower: %.200s", error)
            self.may_compile = False
            return result

    def _candidates(self, targets: Rows) -> Candidates:
        size = self.model.config.vocab_size
        if not (self.training and self.samples_softmax):
            return all_candidates(size, self.model.device)
        wanted = {subword for target in targets for subword in target}
        count = round(_CANDIDATES_PER_TOKEN * self.batch_tokens)
        return sampled_candidates(wanted, size, count, self.model.device)

    def forward(self, pairs: PairsOfRows, smoothing: float = 0.0) -> Tensor:
        """The mean loss of the targets' subwords."""
        model = self.model
        source, target = pack(pairs, self.batch_tokens, model.device)
        shape = tuple(source.ids.shape)
        table = normalize(model.get_input_embeddings().weight)

        states = self._embed(table, source.ids, source.position)
        bias = self._bias(source, source)
        for layer in model.get_encoder().layers:
            kept = [self._kept(states) for _ in range(2)]
            states = self._call(run_layer, shape, layer, states, bias, kept)
        encoded = _normalised(states, self.dtype)

        start = model.config.decoder_start_token_id
        previous = target.ids.roll(1, 1).masked_fill(target.position == 1, start)
        states = self._embed(table, previous, target.position)
        bias = self._bias(target, target, is_causal=True)
        encoded_bias = self._bias(target, source)
        for layer in model.get_decoder().layers:
            kept = [self._kept(states) for _ in range(3)]
            states = self._call(run_layer, shape, layer, states, bias, kept, encoded, encoded_bias)
        states = _normalised(states, states.dtype) * model.get_decoder().layer_norm.weight

        flat = states.flatten(0, 1).to(self.dtype)
        candidates = self._candidates(pairs[1])
        vectors = embedding(candidates.ids, table).to(self.dtype)
        wanted = candidates.places_of(target.ids.flatten())
        stands_for = candidates.stands_for
        return self._call(smoothed_loss, shape, flat, vectors, stands_for, wanted, smoothing)
