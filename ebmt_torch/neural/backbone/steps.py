"""Running a network's decoder one subword at a time.

A *row* is one unfinished translation. The search chooses how the rows go on, and `DecoderSteps`
keeps the decoder's cache in step. If the rows are "a" and "b", then `advance` with the parents
[0, 0] and the tokens [x, y] makes them "a x" and "a y", and drops "b".

`Network` wraps a Hugging Face model. One that `is_prompted` has no encoder, and goes on from its
input. `features` are extra tensors for any modules that we have added to the model. V is the size
of the vocabulary, H the width of a state, and `take(values, index)` is `values[index]`.
"""

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebmt_torch.neural.backbone.network import Network, Rows
from ebmt_torch.ops.ragged import take


class DecoderSteps:
    """The decoding of a batch, in rows that may split or end at each step.

    It starts with a row for each input. `logits` [rows, V] and `states` [rows, H] are always those
    for the next subword, and `advance` writes one.
    """

    def __init__(self, network: Network, inputs: Rows) -> None:
        from transformers.modeling_outputs import BaseModelOutput

        self._network = network
        model = network.model
        ids, self._mask = network.padded(inputs, on_left=network.is_prompted)
        self._encoded = None  # the encoder's output, if there is an encoder
        self._as_output = BaseModelOutput
        self._features = network.features(inputs)
        self._source = ids
        self._cache: Any = None  # the network makes the kind that its layers need
        # Families differ in the arguments that they take.
        names = inspect.signature(model.forward).parameters
        self._cache_name = "cache" if "cache" in names else "past_key_values"
        self._fixed = {"logits_to_keep": 1} if "logits_to_keep" in names else {}
        self._takes_positions = "position_ids" in names
        if not network.is_prompted:
            with network.using(self._features, ids, self._mask):
                encoder = model.get_encoder()
                self._encoded = network.run(encoder, input_ids=ids, attention_mask=self._mask)[0]
            ids = ids.new_tensor([network.start] * len(ids))
        self._history = ids
        self._run(ids)

    def _run(self, ids: Tensor) -> None:
        """Give the decoder the `ids` [rows, new subwords] that its cache does not have yet."""
        arguments = {"attention_mask": self._mask, self._cache_name: self._cache, **self._fixed}
        if self._encoded is not None:
            arguments["encoder_outputs"] = self._as_output(self._encoded)
            arguments["decoder_input_ids"] = ids
        else:
            arguments["input_ids"] = ids
            if self._takes_positions:
                places = (self._mask.cumsum(1) - 1).clamp(min=0)  # the padding does not count
                arguments["position_ids"] = places[:, -ids.shape[1] :]
        with self._network.using(self._features, self._source, self._mask) as current:
            current.encoded = self._encoded
            current.history = self._history
            output = self._network.run(**arguments, use_cache=True)
        self._cache = output[self._cache_name]
        self.logits: Tensor = output.logits[:, -1]
        self.states = self._network.states[:, -1]

    def advance(self, parents: Tensor, tokens: Tensor) -> None:
        """Take one step: each new row goes on from the old row in `parents` with its token."""
        self._cache.reorder_cache(parents)
        self._mask = take(self._mask, parents)
        if self._encoded is None:
            self._mask = pad(self._mask, (0, 1), value=1)
        elif self._features:
            self._features = {key: take(value, parents) for key, value in self._features.items()}
            self._encoded = take(self._encoded, parents)
            self._source = take(self._source, parents)
            self._history = torch.column_stack([take(self._history, parents), tokens])
        else:
            # The cache holds the encoder's keys and values, so only this tensor's shape is read.
            self._encoded = self._encoded[:1].expand(len(parents), -1, -1)
        self._run(tokens[:, None])
