"""Any Hugging Face encoder, as a state for each of our tokens.

The encoder cuts a text into subwords of its own. A token's state is the mean of those that it
overlaps. A text that is longer than the encoder can read is read in overlapping windows.

"Our" tokens are the words of a `Sentence`, as this library's tokeniser cuts them, and a *state* is
a vector of H numbers. If the encoder cuts "teapot" into "tea" and "##pot", the token gets half of
each one's state, as each has three of its six characters. The result is a `Ragged`, which has the
states of all sentences end to end. `Pinned` names one exact version of a pretrained network, and
`TunedWeights` holds what fine-tuning has changed in it.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from ebmt_torch.errors import require_at_least
from ebmt_torch.models.pretrained.hub import LAST_LAYER, Pinned
from ebmt_torch.models.pretrained.subwords import Tokenizer, overlaps
from ebmt_torch.models.pretrained.weights import TunedWeights
from ebmt_torch.ops.devices import fast_attention, fastest_dtype
from ebmt_torch.ops.growth import gpu_batch_factor
from ebmt_torch.ops.optimize import descend, shuffled_batches
from ebmt_torch.ops.ragged import Ragged, buckets, count_each, length_mask, positions, take
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.text.sentence import Sentence

_LONGEST = 510  # subwords of a window, which leaves BERT room for its two special tokens
_OVERLAP = 4  # a window shares one subword in this many with each neighbour
_SUBWORDS_PER_BATCH = 2048  # that are encoded at once
_WORDS_PER_STEP = 400  # of training through the encoder
_HEAD_RATE = 2e-4  # the learning rate of the model above the encoder, in that training
_tokenizer_lock = threading.Lock()  # tokenisers keep state


@dataclass(kw_only=True)
class EncoderConfig:
    """The keys that put a pretrained encoder under a model."""

    encoder: str | None = None  # a name on the Hugging Face hub, or a folder
    encoder_revision: str | None = None  # a branch, tag or commit; by default the latest
    # The layer whose states are taken: by default two thirds of the way up, or -1 for the last.
    encoder_layer: int | None = None
    # Epochs of training it, but for its word embeddings, after the model above it is fitted.
    encoder_epochs: int = 0
    encoder_learning_rate: float = 3e-5  # the peak, for AdamW

    def __post_init__(self) -> None:
        if self.encoder_layer is not None and self.encoder_layer != LAST_LAYER:
            require_at_least(1, encoder_layer=self.encoder_layer)
        require_at_least(0, encoder_epochs=self.encoder_epochs)
        require_at_least(0, encoder_learning_rate=self.encoder_learning_rate)

    def encoder_settings(self) -> dict[str, Any]:
        """Give the encoder's keys that are not at their defaults."""
        changed = {}
        for field in fields(EncoderConfig):
            value = getattr(self, field.name)
            if value != field.default:
                changed[field.name] = value
        return changed


class Window(NamedTuple):
    """A stretch of a text's subwords that the encoder reads at once."""

    start: int
    kept_start: int  # from here up to `kept_end`, subwords take their states from this window
    kept_end: int


def windows(length: int, size: int) -> list[Window]:
    """Cover `length` subwords with overlapping windows of `size`.

    >>> windows(length=12, size=8)
    [Window(start=0, kept_start=0, kept_end=6), Window(start=4, kept_start=6, kept_end=12)]
    """
    margin = size // _OVERLAP // 2
    last_start = max(length - size, 0)
    starts = [*range(0, length - size, size - 2 * margin), last_start]
    # Two neighbours hand over in the middle of their overlap.
    middles = [(earlier + size + later) // 2 for earlier, later in pairwise(starts)]
    kept_starts = [0, *middles]
    kept_ends = [*middles, length]
    return [Window._make(bounds) for bounds in zip(starts, kept_starts, kept_ends, strict=True)]


class _Opened:
    """An encoder's network and tokeniser, in memory."""

    def __init__(self, pinned: Pinned, layers: int | None, device: torch.device) -> None:
        model, tokenizer = pinned.open_encoder(layers)
        self.model = model.to(device).requires_grad_(False)
        self.tokenizer = Tokenizer(tokenizer)

        # A tiny text shows which special tokens go before and after any text.
        wrapped, _ = self.tokenizer.cut("a", is_target=False, is_bare=False)
        bare, _ = self.tokenizer.cut("a", is_target=False, is_bare=True)
        text_start = wrapped.index(bare[0])
        self.before = wrapped[:text_start]
        self.after = wrapped[text_start + len(bare) :]

        # RoBERTa's first two positions are not for text.
        most_positions = getattr(model.config, "max_position_embeddings", 2 * _LONGEST) - 2
        longest = min(most_positions, tokenizer.model_max_length, _LONGEST)
        special_count = len(wrapped) - len(bare)
        self.size: int = longest - special_count  # the subwords of one window

    def _cut_windows(self, rows: Sequence[list[int]]) -> tuple[Ragged, Tensor]:
        """Give the input of each window, and a table [windows, 4] of where it lies.

        The columns are those of `Window`, and then the number of subwords in all earlier rows.
        """
        inputs = []
        bounds = []
        row_offset = 0
        for row in rows:
            for window in windows(len(row), self.size):
                subwords = row[window.start : window.start + self.size]
                ids = [*self.before, *subwords, *self.after]
                if not ids:
                    ids = [0]  # the network cannot read an empty row
                inputs.append(ids)
                bounds.append([window.start, window.kept_start, window.kept_end, row_offset])
            row_offset += len(row)
        texts = Ragged.from_lists(inputs, self.model.device)
        return texts, texts.values.new_tensor(bounds).view(-1, 4)

    def subword_states(self, rows: Sequence[list[int]]) -> Tensor:
        """[subwords of all the rows, H]: encode rows of ids that have no special tokens."""
        device = self.model.device
        texts, bounds = self._cut_windows(rows)
        # Training keeps every layer's states, and its steps have their own size anyway.
        budget = _SUBWORDS_PER_BATCH * (1 if torch.is_grad_enabled() else gpu_batch_factor(device))
        dtype = fastest_dtype(device)
        kept_states = []
        result_rows = []
        for batch in buckets(texts.lengths, budget, 1):
            inputs = texts[batch]
            ids = inputs.padded(self.tokenizer.pad)
            mask = length_mask(inputs.lengths, inputs.width)
            with (
                torch.autocast(device.type, dtype, enabled=dtype != torch.float32),
                fast_attention(device),
            ):
                states = self.model(input_ids=ids, attention_mask=mask.long())[0]

            start, kept_start, kept_end, row_offset = take(bounds, batch).T[:, :, None]
            position = start + positions(inputs.width, ids) - len(self.before)  # in the whole row
            is_kept = (position >= kept_start) & (position < kept_end)
            kept_states.append(states[is_kept].float())
            result_rows.append((row_offset + position)[is_kept])
        return take(torch.cat(kept_states), torch.cat(result_rows).argsort())


class _KeyedNetwork(NamedTuple):
    """An open network, with all that it depends on. If that changes, it is opened again."""

    key: Hashable
    network: _Opened


_frozen = WeakValueDictionary[Hashable, _Opened]()  # so that the models of a system share one


class TextEncoder(nn.Module):
    """A pretrained encoder that gives one vector for each of our tokens.

    It is opened at its first use. Only weights that were trained here are saved.
    """

    def __init__(self, config: EncoderConfig) -> None:
        super().__init__()
        self._settings = config
        self.tuned = TunedWeights()
        self._opened: _KeyedNetwork | None = None
        self.seed = 0  # of training it, and the model above it

    @staticmethod
    def of(config: EncoderConfig) -> "TextEncoder | None":
        """Give the encoder that the settings name, or None if they name none."""
        return TextEncoder(config) if config.encoder else None

    @property
    def config(self) -> tuple[str | None, int | None]:
        """The revision and the layer. Training's cache tells encoders apart by these."""
        return self._settings.encoder_revision, self._settings.encoder_layer

    @property
    def schedule(self) -> tuple[int, float, int]:
        """The epochs, the rate and the seed of `train_through`."""
        return self._settings.encoder_epochs, self._settings.encoder_learning_rate, self.seed

    @property
    def device(self) -> torch.device:
        return self.tuned.values.device

    def __getstate__(self) -> dict[str, Any]:
        """Leave the open network out of copies and pickles."""
        return vars(self) | {"_opened": None}

    def prepare(self) -> None:
        """Settle what the name stands for, and fail now if it cannot be opened."""
        settings = self._settings
        pinned = Pinned.of(settings.encoder or "", settings.encoder_revision)
        settings.encoder = pinned.name
        settings.encoder_revision = pinned.revision
        self._network()

    def _open(self) -> _Opened:
        name = self._settings.encoder or ""
        revision, layer = self.config
        opened = _Opened(Pinned(name, revision or ""), layer, self.device)
        self.tuned.put_into(opened.model)
        return opened

    def _key(self) -> Hashable:
        return (self._settings.encoder, self.config, self.device, self.tuned.values.data_ptr())

    def _network(self) -> _Opened:
        """Give the open network. Frozen ones with equal keys are opened only once."""
        if self._opened is None or self._opened.key != self._key():
            is_frozen = not self.tuned.sizes
            network = _frozen.get(self._key()) if is_frozen else None
            if network is None:
                network = self._open()
            if is_frozen:
                _frozen[self._key()] = network
            self._opened = _KeyedNetwork(self._key(), network)
        return self._opened.network

    def forward(self, sentences: Sequence[Sentence]) -> Ragged:
        """Give a row [tokens, H] for each sentence: the mean state of each token's characters."""
        with _tokenizer_lock:
            network = self._network()
            cuts = [
                network.tokenizer.cut(sentence.text, is_target=False, is_bare=True)
                for sentence in sentences
            ]

        # The subword and the token of each character, both counted through the whole batch.
        characters = []
        subword_count = 0
        token_count = 0
        for (ids, texts), sentence in zip(cuts, sentences, strict=True):
            for subword, token in overlaps(texts, sentence.surfaces):
                characters.append((subword_count + subword, token_count + token))
            subword_count += len(ids)
            token_count += len(sentence)
        table = torch.tensor(characters, dtype=torch.long, device=self.device)
        subwords, tokens = table.view(-1, 2).T

        rows = [ids for ids, _ in cuts]
        states = network.subword_states(rows if rows else [[]])  # it needs at least one row
        sums = segment_sum(take(states, subwords), tokens, token_count)
        means = sums / count_each(tokens, token_count).clamp(min=1)[:, None]
        lengths = tokens.new_tensor([len(sentence) for sentence in sentences])
        return Ragged.from_lengths(means, lengths)

    def of_texts(self, texts: Sequence[str]) -> Tensor:
        """[texts, H]: the mean state of each one's subwords, scaled to length 1."""
        with _tokenizer_lock:
            network = self._network()
            rows = [network.tokenizer.cut(text, is_target=False, is_bare=True)[0] for text in texts]
        states = network.subword_states(rows if rows else [[]])  # it needs at least one row
        owner = Ragged.from_lists(rows, self.device).owner
        return normalize(segment_sum(states, owner, len(rows)))

    @torch.enable_grad()
    def train_through(
        self, sizes: Sequence[int], loss: Callable[[list[int]], Tensor], head: Iterable[Tensor] = ()
    ) -> None:
        """Fine-tune the encoder, but for its embeddings, together with the parameters in `head`.

        `sizes` are the lengths of the sentences. `loss` is given the numbers of a batch of them.
        """
        epochs, rate, seed = self.schedule
        if not epochs or not sizes:
            return
        self._opened = _KeyedNetwork(self._key(), self._open())  # a copy that no other model shares
        model = self._opened.network.model.requires_grad_().train()
        model.get_input_embeddings().requires_grad_(False)
        weights = [x for x in model.parameters() if x.requires_grad]
        groups = [(weights, rate), (list(head), _HEAD_RATE)]
        steps = shuffled_batches(torch.tensor(sizes, device="cpu"), _WORDS_PER_STEP, epochs, seed)
        torch.manual_seed(seed)  # so that dropout is the same, whatever training ran before
        descend(groups, steps, loss, "Training through the encoder")
        self.tuned.take_from(model)
        self._opened = None


def prepare_encoders(system: nn.Module, seed: int) -> None:
    """Give every encoder in the system its seed, and pin and open its network."""
    for module in system.modules():
        if isinstance(module, TextEncoder):
            module.seed = seed
            module.prepare()
