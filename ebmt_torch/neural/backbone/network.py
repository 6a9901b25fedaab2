"""One face for networks that translate, with an encoder or from a prompt."""

import unicodedata
from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor, nn

from ebmt_torch.models.pretrained.subwords import Pieces, Tokenizer
from ebmt_torch.neural.backbone.conventions import language_name, settle_languages
from ebmt_torch.neural.backbone.masks import always_mask
from ebmt_torch.neural.backbone.messages import Help
from ebmt_torch.neural.backbone.prompts import ChatPrompt, PlainPrompt
from ebmt_torch.neural.modules.batches import FeaturedIds, padded
from ebmt_torch.neural.modules.feature_modules import FEATURES, FeaturePass, using_features
from ebmt_torch.ops.devices import fast_attention
from ebmt_torch.ops.ragged import Ragged, length_mask, take
from ebmt_torch.text.sentence import SENTENCE_ENDS

Rows = Sequence[Sequence[int]]
PairsOfRows = tuple[Rows, Rows]  # inputs, and their outputs
_LONGEST = 512  # subwords of an input or an output
_MOST_SPECIALS = 8  # tokens that a tokeniser may put around a text


def _last_widening(model: Any) -> nn.Module:
    """The first half of the last feed-forward layer. Where there is none, the output layer."""
    found = model.get_output_embeddings()
    width = found.weight.shape[1]
    output = found
    for name, module in model.named_modules():
        if "expert" in name:  # each sees only some of the states
            found = output
            break
        shape = getattr(module, "weight", torch.zeros(0)).shape
        # GPT-2 keeps its matrices transposed.
        outer, inner = (
            (shape if isinstance(module, nn.Linear) else shape[::-1]) if len(shape) == 2 else (0, 0)
        )
        is_ours = name.startswith(FEATURES)
        if (
            not is_ours
            and module is not output
            and not isinstance(module, nn.Embedding)
            and outer > inner == width
        ):
            found = module
    return cast(nn.Module, found)


class Network:
    """A Hugging Face model and its tokeniser, set up for one pair of languages."""

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        source: str,
        target: str,
        prefix: str | None = None,
        prompt: str | None = None,
        is_chat: bool = False,
    ) -> None:
        """`prompt` and `is_chat` are for a decoder-only model; see `prompts.py`."""
        self.model = model
        self.tokenizer = tokenizer
        self._cutter = Tokenizer(tokenizer)
        always_mask(model)
        self.is_prompted = not model.config.is_encoder_decoder
        convention = settle_languages(model, tokenizer, source, target)
        self.start = convention.start
        self.prefix = convention.prefix if prefix is None else prefix
        self._context: int = getattr(model.config, "max_position_embeddings", 2 * _LONGEST)
        self.longest = min(self._context // (1 + self.is_prompted), _LONGEST)
        self.size: int = model.get_output_embeddings().weight.shape[0]
        self.end: int = tokenizer.eos_token_id
        self._banned = set(tokenizer.all_special_ids)
        added = getattr(tokenizer, "added_tokens_decoder", {}).values()
        # The tokeniser would take these for its own marks, even where they are the user's text.
        self.reserved = {*tokenizer.all_special_tokens, *(x.content for x in added if x.special)}
        self._spelled: dict[tuple[str, bool], bool] = {}
        self._before_answer = ""
        if self.is_prompted:
            names = language_name(source), language_name(target)
            kind = ChatPrompt if is_chat else PlainPrompt
            self._prompt = kind(tokenizer, names, self.prefix, prompt)
            self.end = self._prompt.end()
            self._before_answer = kind.before_answer
            texts = tokenizer.batch_decode([[number] for number in range(len(tokenizer))])
            self._banned |= {number for number, text in enumerate(texts) if "\n" in text}
        self._banned |= set(range(self._cutter.target_size, self.size))
        last = (row[-2] for row in self.outputs([f"a{mark}" for mark in sorted(SENTENCE_ENDS)]))
        self.stops = sorted(set(last) - self._banned)  # the subwords that end a sentence
        # The tap's last input. After `logits`, it has a row for each of those.
        self.states = torch.zeros(0)
        self.feature_loss: Tensor | float = 0.0  # what its modules add to the loss, after `logits`
        self.tap = _last_widening(model)
        self.tap.register_forward_pre_hook(self._note_states)

    def _note_states(self, module: nn.Module, given: tuple[Tensor, ...]) -> None:
        self.states = given[0].detach()

    @property
    def device(self) -> torch.device:
        device: torch.device = self.model.device
        return device

    @property
    def banned(self) -> list[int]:
        return sorted(x for x in self._banned if x != self.end and x < self.size)

    def spells(self, character: str, is_target: bool) -> bool:
        if (character, is_target) not in self._spelled:
            side = {"text_target" if is_target else "text": f"a{character}"}
            ids = self.tokenizer(**side, add_special_tokens=False)["input_ids"]
            # Tokenisers normalise ³ to 3, and ™ to TM.
            is_changed = unicodedata.normalize("NFKC", character) != character
            is_lost = is_changed and unicodedata.category(character) in ("No", "So", "Lm")
            self._spelled[character, is_target] = (
                self.tokenizer.unk_token_id not in ids and not is_lost
            )
        return self._spelled[character, is_target]

    def _is_within(self, text: str, limit: int, is_target: bool) -> bool:
        if len(text.encode(errors="replace")) + _MOST_SPECIALS <= limit:  # a subword has a byte
            return True
        side = {"text_target" if is_target else "text": text}
        return len(self.tokenizer(**side, verbose=False)["input_ids"]) <= limit

    def can_learn(self, source: str, target: str) -> bool:
        """Whether neither side is too long."""
        room = self.longest // 2 if self.is_prompted else self.longest  # the rest is the question
        source = source if self.is_prompted else self.prefix + source
        fits_target = self._is_within(target, self.longest - len(self.start) - 2, is_target=True)
        return fits_target and self._is_within(source, room, is_target=False)

    def can_translate(self, source: str) -> bool:
        """Whether there is room for a translation of twice its length."""
        return self._is_within(source, self.longest // 2, is_target=False)

    def inputs(self, texts: Sequence[str], helps: Sequence[Help] = ()) -> Rows:
        """A prompt shows all the help. An encoder gets only the examples' translations."""
        helps = helps or [Help()] * len(texts)
        if self.is_prompted:
            room = self._context - self.longest
            return [self._prompt.ids(*each, room) for each in zip(texts, helps, strict=True)]
        rows: Rows = self.tokenizer([self.prefix + text for text in texts])["input_ids"]
        # What is translated has been split to fit. This cuts only texts that are compared with it.
        rows = [[*row[:-1][: self.longest - 1], row[-1]] for row in rows]
        return list(map(self._followed_by, rows, helps))

    def _followed_by(self, row: Sequence[int], given: Help) -> Sequence[int]:
        """As in Bulté and Tezcan (2019). The end token parts them, since every network has one."""
        for _, answer in given.examples:
            shown = self.tokenizer(answer, add_special_tokens=False)["input_ids"]
            row = [*row, *shown, self.end] if len(row) + len(shown) < self.longest else row
        return row

    def outputs(self, texts: Sequence[str]) -> Rows:
        """What the decoder would choose, up to the end token."""
        texts = [self._before_answer + text for text in texts]
        rows = (
            self.tokenizer(text_target=texts, add_special_tokens=False)["input_ids"]
            if texts
            else []
        )
        return [[*row[: self.longest - len(self.start) - 1], self.end] for row in rows]

    def pieces(self, text: str) -> Pieces:
        ids, texts = self._cutter.cut(self._before_answer + text, True, is_bare=True)
        return [*ids, self.end], [*texts, ""]

    def text(self, ids: Sequence[int]) -> str:
        options = {"skip_special_tokens": True, "clean_up_tokenization_spaces": False}
        return str(self.tokenizer.decode(list(ids), **options)).strip()

    def source_text(self, ids: Sequence[int]) -> str:
        """Of an input, with its special tokens. Marian may have a vocabulary for each side."""
        if getattr(self.tokenizer, "separate_vocabs", False):
            names = {number: name for name, number in self.tokenizer.get_src_vocab().items()}
            return "".join(map(names.__getitem__, ids)).replace("▁", " ").strip()
        return str(self.tokenizer.decode(list(ids), clean_up_tokenization_spaces=False))

    def padded(self, rows: Rows, on_left: bool = False) -> tuple[Tensor, Tensor]:
        """The ids and their mask."""
        ids = Ragged.from_lists([row[::-1] if on_left else row for row in rows], self.device)
        tables = ids.padded(self._cutter.pad), length_mask(ids.lengths, ids.width).long()
        return (tables[0].flip(1), tables[1].flip(1)) if on_left else tables

    def forced(self, inputs: Rows, outputs: Rows) -> tuple[dict[str, Any], Tensor]:
        """The model's arguments for given outputs, and the flat places that predict these."""
        before = inputs if self.is_prompted else [self.start] * len(inputs)
        ids, mask = self.padded([[*x, *y[:-1]] for x, y in zip(before, outputs, strict=True)])
        source, seen = (ids, mask) if self.is_prompted else self.padded(inputs)
        arguments = {"input_ids": source, "attention_mask": seen, "use_cache": False}
        starts = (row * ids.shape[1] + len(x) - 1 for row, x in enumerate(before))
        spans = (range(start, start + len(y)) for start, y in zip(starts, outputs, strict=True))
        places = ids.new_tensor(list(chain.from_iterable(spans)))
        return arguments | ({} if self.is_prompted else {"decoder_input_ids": ids}), places

    def features(self, inputs: Rows) -> dict[str, Tensor]:
        """The padded features that these inputs carry, if any, on the device."""
        rows = [x.features for x in inputs if isinstance(x, FeaturedIds)]
        batch = padded(rows, 0) if rows else {}
        return {key: x.to(self.device, non_blocking=True) for key, x in batch.items()}

    def using(
        self, features: dict[str, Tensor], ids: Tensor, mask: Tensor
    ) -> AbstractContextManager[FeaturePass]:
        """The model's feature modules work within this context, unless there are no features."""
        batch = features | {"input_ids": ids, "attention_mask": mask} if features else None
        return using_features(self.model, batch)

    def run(self, module: Any = None, **arguments: Any) -> Any:
        """Call the model, or else a part or a wrapper of it."""
        with fast_attention(self.device):
            return (module or self.model)(**arguments)

    def padded_logits(
        self, inputs: Rows, outputs: Rows, model: Any = None
    ) -> tuple[Tensor, Tensor]:
        """[B * T, V], and the rows that predict the outputs. `model` may wrap the network's own."""
        arguments, places = self.forced(inputs, outputs)
        source = arguments["input_ids"], arguments["attention_mask"]
        with self.using(self.features(inputs), *source) as own:
            logits = self.run(model, **arguments).logits
        if own.alignment_loss is not None:
            self.feature_loss = self.model.config.ebmt_alignment_weight * own.alignment_loss
        return logits.flatten(0, 1), places

    def logits(self, inputs: Rows, outputs: Rows) -> Tensor:
        """[tokens of all the outputs, V]."""
        logits, places = self.padded_logits(inputs, outputs)
        self.states = take(self.states.flatten(0, 1), places)
        return take(logits, places)
