"""Reading a decoder's states: the input of its last feed-forward layer, as in kNN-MT.

The network is made to write given outputs (teacher forcing). `inputs` and `outputs` are lists of
rows of subword ids, and `network.tap` is the layer whose input is wanted. A hook on that layer
raises an exception, so that the rest of the pass is never computed.
"""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor, nn

from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.progress import track

_SUBWORDS_PER_BATCH = 1500  # that the network reads at once


class _Read(Exception):  # noqa: N818
    """Ends a pass before the output layer, which is a third of a small decoder's work."""


def state_batches(
    network: Network, inputs: Rows, outputs: Rows
) -> Iterator[tuple[list[int], Tensor]]:
    """Run the network over given pairs, a batch at a time.

    It yields the numbers of a batch's pairs, and the state before each subword of their outputs,
    as [subwords, H].
    """

    def stop(module: nn.Module, given: tuple[Tensor, ...]) -> None:
        raise _Read

    sizes = [max(len(source), len(target)) for source, target in zip(inputs, outputs, strict=True)]
    budget = _SUBWORDS_PER_BATCH * gpu_batch_factor(network.device)
    batches = buckets(torch.tensor(sizes), budget, power=1)
    for batch in track(batches, "Reading the network's states"):
        rows = batch.tolist()
        batch_inputs = [inputs[row] for row in rows]
        batch_outputs = [outputs[row] for row in rows]
        arguments, places = network.forced(batch_inputs, batch_outputs)
        no_features = network.using({}, arguments["input_ids"], arguments["attention_mask"])
        # The network's own hook on that layer runs before `stop`, and keeps the states.
        with no_features, network.tap.register_forward_pre_hook(stop), suppress(_Read):
            network.run(**arguments)
        yield rows, network.states.flatten(0, 1)[places]
