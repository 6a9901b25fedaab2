"""Attention from the decoder to the input, through which a lexicon or an example writes words.

A `Pointer` says which places of the input the decoder attends to. Each place suggests some target
subwords: its translations in the lexicon, or, in an example, the subword that stands there.
`Suggestions` turns those into gains in the logits, weighted by the attention.

An *example* is the stored translation of a similar sentence, which follows the source in the input.
Suppose that 0.9 of the attention is on "cat", and the lexicon gives that "chat" with probability
0.5. Then "chat" is expected with 0.45, and its logit gains trust * log(1 + 0.45 / 0.01), where the
trust is learned from the decoder's state.

`Gains` holds the ids of the suggested subwords and what they gain, and `pooled` adds up the values
of equal ids. There are B inputs of S subwords, T steps of the decoder, and states of width H.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, linear

from ebmt_torch.neural.modules.gains import Gains, pooled

_WIDTH = 64  # of a query and a key
_UNLIKELY = 0.01  # a subword with less probability than this gains next to nothing
_FOLLOWING = 3.0  # the initial attention bonus of a place that follows the subword just written


class Projection(nn.Module):
    """A linear layer. It is no `nn.Linear`, as peft would put an adapter on each of those."""

    def __init__(self, inputs: int, outputs: int, bias: bool = True) -> None:
        super().__init__()
        initial = nn.Linear(inputs, outputs, bias)
        self.weight = initial.weight
        self.bias = initial.bias

    def forward(self, states: Tensor) -> Tensor:
        return linear(states, self.weight, self.bias)


class Pointer(nn.Module):
    """One head of attention of our own, as fast kernels do not give out a network's weights."""

    def __init__(self, encoder_width: int, decoder_width: int) -> None:
        super().__init__()
        self.query = Projection(decoder_width, _WIDTH)
        self.key = Projection(encoder_width, _WIDTH, bias=False)

    def forward(
        self, states: Tensor, encoded: Tensor, allowed: Tensor, bonus: Tensor | float = 0.0
    ) -> Tensor:
        """Log weights [B, T, S], for `states` [B, T, H] over the `allowed` [B, S] of `encoded`.

        Both sides are normalised, as their scale differs a hundredfold between families.
        """
        queries = self.query(layer_norm(states, states.shape[-1:]))
        keys = self.key(layer_norm(encoded, encoded.shape[-1:]))
        scores = queries @ keys.mT / _WIDTH**0.5 + bonus
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        # Not minus infinity, which would give NaN where nothing is allowed.
        result: Tensor = scores.masked_fill(~allowed[:, None], -1e4).log_softmax(2)
        return result


def guided_alignment_loss(log_weights: Tensor, alignment: Tensor) -> Tensor:
    """The cross-entropy of attention against the aligner's posteriors (Chen et al., 2016).

    Both are [B, T, S]. A subword that the aligner leaves unlinked does not count.
    """
    return -(alignment * log_weights).sum() / alignment.sum().clamp(min=1)


class Suggestions(nn.Module):
    """Turns what the attended places suggest into a gain in logits (Arthur et al., 2016).

    The decoder's state says how far to trust it. That starts at 0, so the network starts unchanged.
    """

    def __init__(self, decoder_width: int) -> None:
        super().__init__()
        self.trust = Projection(decoder_width, 1)
        nn.init.zeros_(self.trust.weight)
        nn.init.zeros_(self.trust.bias)

    def forward(self, states: Tensor, log_weights: Tensor, ids: Tensor, probs: Tensor) -> Gains:
        """Each of S places suggests K subwords: `ids` and `probs` are [B, S, K]."""
        shares = (log_weights.exp()[..., None] * probs[:, None]).flatten(2)  # [B, T, S * K]
        ids = ids.flatten(1)
        trust = self.trust(layer_norm(states, states.shape[-1:]))
        expected = pooled(ids, shares)  # each subword's probability, over all the places
        return Gains(ids, trust * (expected / _UNLIKELY).log1p())


class Copier(nn.Module):
    """Copies from the examples in the input, as a pointer network does (Vinyals et al., 2015)."""

    def __init__(self, encoder_width: int, decoder_width: int) -> None:
        super().__init__()
        self.pointer = Pointer(encoder_width, decoder_width)
        self.suggestions = Suggestions(decoder_width)
        self.following = nn.Parameter(torch.tensor(_FOLLOWING))

    def forward(
        self, states: Tensor, encoded: Tensor, inputs: Tensor, is_example: Tensor, written: Tensor
    ) -> Gains:
        """The gains for the subwords of `inputs` [B, S] where `is_example` is true.

        `written` [B, T] has the subword before each step.
        """
        # [B, T, S]: whether the input's subword before this place is the one just written.
        follows = inputs.roll(1, 1)[:, None] == written[:, :, None]
        log_weights = self.pointer(states, encoded, is_example, self.following * follows)
        # Each place of an example suggests its own subword, with probability 1.
        ids = (inputs * is_example)[:, :, None]
        probs = is_example[:, :, None].to(log_weights)
        gains: Gains = self.suggestions(states, log_weights, ids, probs)
        return gains
