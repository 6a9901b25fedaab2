"""Two BiLSTM layers that turn an encoder's states into a CRF's emissions.

A pretrained encoder gives a vector, or *state*, for each token. An *emission* is the score of one
output tag at one token. The states come as a `Ragged`, which has the tokens of all sentences end to
end. Shapes: B sentences of up to T tokens, and H numbers in a state.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, linear

from ebmt_torch.models.pretrained.scaling import Standardizer
from ebmt_torch.ops.ragged import Ragged, positions
from ebmt_torch.ops.tables import Resizable

_WIDTH = 128  # of each direction of an LSTM layer
_LAYERS = 2  # each has one LSTM for each direction
_DROPOUT = 0.3  # before each layer
_TAG_BUCKETS = 509  # a prime, so that the keys of tags seldom collide


def read_both_ways(
    lstms: nn.ModuleList, table: Tensor, lengths: Tensor, noise: Callable[[Tensor], Tensor]
) -> Tensor:
    """Give the top layer's states of a bidirectional LSTM over `table` [B, T, inputs].

    Each layer has two of `lstms`: one reads from the left, and one from the right. `noise`, such as
    dropout, is applied before each layer.
    """
    # Each row is reversed within its own length, so that no state sees the padding.
    width = table.shape[1]
    mirror = (lengths[:, None] - 1 - positions(width, lengths)) % width
    mirror = mirror[:, :, None]

    def reverse(rows: Tensor) -> Tensor:
        return rows.take_along_dim(mirror, 1)

    # cuDNN gives no gradient in eval mode. The LSTMs have no dropout, so train mode does no harm.
    layers = list(lstms.train())
    table = table.to(next(lstms.parameters()).dtype)
    # Under autocast, an LSTM fails on a CPU that lacks bfloat16.
    with torch.autocast(table.device.type, enabled=False):
        for rightward, leftward in zip(layers[::2], layers[1::2], strict=True):
            table = noise(table)
            from_left, _ = rightward(table)
            from_right, _ = leftward(reverse(table))
            table = torch.cat([from_left, reverse(from_right)], 2)
    return table


class Reader(Resizable):
    """A BiLSTM over an encoder's states and the words' parts of speech."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.projection = nn.Parameter(torch.zeros(2 * _WIDTH, 0))  # as wide as the encoder
        self.scaled = Standardizer()
        self.tags = nn.Embedding(_TAG_BUCKETS, 2 * _WIDTH)
        self.layers = nn.ModuleList(
            nn.LSTM(2 * _WIDTH, _WIDTH, batch_first=True) for _ in range(2 * _LAYERS)
        )
        self.output = nn.Linear(2 * _WIDTH, outputs)

    def initialize(self, states: Tensor) -> None:
        """Draw new weights, to suit an encoder that gives such states [tokens, H]."""
        self.scaled.fit(states)
        encoder_width = states.shape[1]
        weights = states.new_empty(2 * _WIDTH, encoder_width).normal_(0, encoder_width**-0.5)
        self.projection = nn.Parameter(weights)
        self.tags.weight.data.normal_(0, 0.3)
        for layer in (*self.layers, self.output):
            layer.reset_parameters()

    def forward(self, states: Ragged, tags: Tensor, is_noisy: bool = False) -> Tensor:
        """Give emissions [B, T, outputs], for sentences with a state [H] for each token.

        `tags` has a key for each token, such as that of its part of speech. `is_noisy` turns on
        dropout.
        """
        noise = partial(dropout, p=_DROPOUT, training=is_noisy)
        inputs = linear(noise(self.scaled(states.values)), self.projection)
        table = states.with_values(inputs + self.tags(tags % _TAG_BUCKETS)).padded_vectors()
        table = read_both_ways(self.layers, table, states.lengths, noise)
        emissions: Tensor = self.output(noise(table))
        return emissions
