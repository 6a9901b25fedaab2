"""Any Hugging Face encoder, as a state for each of our tokens."""

import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from ebmt_torch.errors import require_at_least
from ebmt_torch.models.pretrained.hub import LAST_LAYER, Pinned
from ebmt_torch.models.pretrained.subwords import Tokenizer, overlaps
from ebmt_torch.models.pretrained.weights import TunedWeights
from ebmt_torch.ops.devices import fast_attention, fastest_dtype
from ebmt_torch.ops.growth import growth
from ebmt_torch.ops.optimize import descend, shuffled_batches
from ebmt_torch.ops.ragged import Ragged, buckets, length_mask, positions, take, tally_of
from ebmt_torch.ops.segments import segment_sum
from ebmt_torch.text.sentence import Sentence

_LONGEST = 510  # subwords of a window, which leaves BERT room for its two special tokens
_OVERLAP = 4  # a window shares one subword in this many with each neighbour
_SUBWORDS_PER_BATCH = 2048  # that are encoded at once
_WORDS_PER_STEP = 400  # of training through the encoder
_HEAD_RATE = 2e-4  # the learning rate of the model above the encoder, in that training
_turn = threading.Lock()  # tokenisers keep state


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
        """Those that are not at their defaults."""
        defaults = vars(EncoderConfig())
        return {key: x for key, usual in defaults.items() if (x := getattr(self, key)) != usual}


def windows(length: int, size: int) -> list[tuple[int, int, int]]:
    """Where each starts, and the start and end of the subwords that take their states from it."""
    margin = size // _OVERLAP // 2
    starts = [*range(0, length - size, size - 2 * margin), max(length - size, 0)]
    cuts = [0, *((x + size + y) // 2 for x, y in pairwise(starts)), length]
    return [(start, *kept) for start, kept in zip(starts, pairwise(cuts), strict=True)]


class _Opened:
    """An encoder's network and tokeniser, in memory."""

    def __init__(self, pinned: Pinned, layers: int | None, device: torch.device) -> None:
        model, tokenizer = pinned.open_encoder(layers)
        self.model = model.to(device).requires_grad_(False)
        self.tokenizer = Tokenizer(tokenizer)
        whole, bare = (self.tokenizer.cut("a", False, x)[0] for x in (False, True))
        at = whole.index(bare[0])
        self.before = whole[:at]
        self.after = whole[at + len(bare) :]
        # RoBERTa's first two positions are not for text.
        places = getattr(model.config, "max_position_embeddings", 2 * _LONGEST) - 2
        self.size: int = min(places, tokenizer.model_max_length, _LONGEST) - len(whole) + len(bare)

    def subword_states(self, rows: Sequence[list[int]]) -> Tensor:
        """[subwords of all the rows, H]."""
        device = self.model.device
        shift = len(self.before)
        parts = []
        places = []
        cut = [
            (row[start : start + self.size], start, low, high, offset)
            for row, offset in zip(rows, accumulate(map(len, rows), initial=0), strict=False)
            for start, low, high in windows(len(row), self.size)
        ]
        texts = Ragged.from_lists([[*self.before, *x[0], *self.after] or [0] for x in cut], device)
        table = texts.values.new_tensor([x[1:] for x in cut]).view(-1, 4)
        # Training keeps every layer's states, and its steps have their own size anyway.
        budget = _SUBWORDS_PER_BATCH * (1 if torch.is_grad_enabled() else growth(device))
        dtype = fastest_dtype(device)
        for part in buckets(texts.lengths, budget, 1):
            own = texts[part]
            (start, low, high, offset) = take(table, part).T[:, :, None]
            ids = own.padded(self.tokenizer.pad)
            mask = length_mask(own.lengths, own.width)
            with (
                torch.autocast(device.type, dtype, dtype != torch.float32),
                fast_attention(device),
            ):
                states = self.model(input_ids=ids, attention_mask=mask.long())[0]
            place = start + positions(own.width, ids) - shift
            is_kept = (place >= low) & (place < high)
            parts.append(states[is_kept].float())
            places.append((offset + place)[is_kept])
        return take(torch.cat(parts), torch.cat(places).argsort())


_frozen = WeakValueDictionary[Hashable, _Opened]()  # so that the models of a system share one


class TextEncoder(nn.Module):
    """A pretrained encoder that gives one vector for each of our tokens.

    It is opened at its first use. Only weights that were trained here are saved.
    """

    def __init__(self, config: EncoderConfig) -> None:
        super().__init__()
        self._settings = config
        self.tuned = TunedWeights()
        self._opened: tuple[Hashable, _Opened] | None = None
        self.seed = 0  # of training it, and the model above it

    @staticmethod
    def of(config: EncoderConfig) -> "TextEncoder | None":
        return TextEncoder(config) if config.encoder else None

    @property
    def config(self) -> tuple[str | None, int | None]:
        """All that a stage needs to know of it."""
        return self._settings.encoder_revision, self._settings.encoder_layer

    @property
    def schedule(self) -> tuple[int, float, int]:
        """The epochs, the rate and the seed of `train_through`."""
        return self._settings.encoder_epochs, self._settings.encoder_learning_rate, self.seed

    @property
    def device(self) -> torch.device:
        return self.tuned.values.device

    def __getstate__(self) -> dict[str, Any]:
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
        (revision, layer) = self.config
        opened = _Opened(Pinned(name, revision or ""), layer, self.device)
        self.tuned.put_into(opened.model)
        return opened

    def _key(self) -> Hashable:
        return self._settings.encoder, self.config, self.device, self.tuned.values.data_ptr()

    def _network(self) -> _Opened:
        if self._opened is None or self._opened[0] != self._key():
            if self.tuned.sizes:
                opened = self._open()
            else:
                opened = _frozen[self._key()] = _frozen.get(self._key()) or self._open()
            self._opened = self._key(), opened
        return self._opened[1]

    def forward(self, sentences: Sequence[Sentence]) -> Ragged:
        """A row [tokens, H] for each sentence: the mean state of each token's characters."""
        with _turn:
            network = self._network()
            pieces = [network.tokenizer.cut(x.text, False, is_bare=True) for x in sentences]
        cells = []
        subwords = 0
        tokens = 0
        for (ids, texts), sentence in zip(pieces, sentences, strict=True):
            cells += [(subwords + i, tokens + j) for i, j in overlaps(texts, sentence.surfaces)]
            subwords = subwords + len(ids)
            tokens = tokens + len(sentence)
        states = network.subword_states([ids for ids, _ in pieces] or [[]])
        subword, token = torch.tensor(cells, dtype=torch.long, device=self.device).view(-1, 2).T
        sums = segment_sum(take(states, subword), token, tokens)
        means = sums / tally_of(token, tokens).clamp(min=1)[:, None]
        return Ragged.from_lengths(means, token.new_tensor(list(map(len, sentences))))

    def of_texts(self, texts: Sequence[str]) -> Tensor:
        """[texts, H]: the mean state of each one's subwords, at length 1."""
        with _turn:
            network = self._network()
            rows = [network.tokenizer.cut(x, False, is_bare=True)[0] for x in texts]
        states = network.subword_states(rows or [[]])
        owner = Ragged.from_lists(rows, self.device).owner
        return normalize(segment_sum(states, owner, len(rows)))

    @torch.enable_grad()
    def train_through(
        self, sizes: Sequence[int], loss: Callable[[list[int]], Tensor], head: Iterable[Tensor] = ()
    ) -> None:
        """`loss` is of some of the sentences, which have these sizes. Embeddings stay frozen."""
        epochs, rate, seed = self.schedule
        if not epochs or not sizes:
            return
        self._opened = self._key(), self._open()
        model = self._opened[1].model.requires_grad_().train()
        model.get_input_embeddings().requires_grad_(False)
        weights = [x for x in model.parameters() if x.requires_grad]
        groups = [(weights, rate), (list(head), _HEAD_RATE)]
        steps = shuffled_batches(torch.tensor(sizes, device="cpu"), _WORDS_PER_STEP, epochs, seed)
        torch.manual_seed(seed)  # for dropout, whichever stages the cache has spared
        descend(groups, steps, loss, "Training through the encoder")
        self.tuned.take_from(model)
        self._opened = None


def prepare_encoders(system: nn.Module, seed: int) -> None:
    for module in system.modules():
        if isinstance(module, TextEncoder):
            module.seed = seed
            module.prepare()
