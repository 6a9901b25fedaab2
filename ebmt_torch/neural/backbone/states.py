"""Reading a decoder's states: the input of its last feed-forward layer, as in kNN-MT."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor, nn

from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.progress import track

_SUBWORDS_PER_BATCH = 1500  # that the network reads at once


class _Read(Exception):  # noqa: N818
    """Ends a pass before the output layer, which is a third of a small decoder's work."""


def state_batches(
    network: Network, inputs: Rows, outputs: Rows
) -> Iterator[tuple[list[int], Tensor]]:
    """Some of the pairs, and the state [subwords of their outputs, H] before each subword."""

    def stop(module: nn.Module, given: tuple[Tensor, ...]) -> None:
        raise _Read

    sizes = [max(len(x), len(y)) for x, y in zip(inputs, outputs, strict=True)]
    budget = _SUBWORDS_PER_BATCH * growth(network.device)
    for part in track(buckets(torch.tensor(sizes), budget, 1), "Reading the network's states"):
        rows = part.tolist()
        given, scored = network.forced([inputs[at] for at in rows], [outputs[at] for at in rows])
        plain = network.using({}, given["input_ids"], given["attention_mask"])
        with plain, network.tap.register_forward_pre_hook(stop), suppress(_Read):
            network.run(**given)
        yield rows, network.states.flatten(0, 1)[scored]
