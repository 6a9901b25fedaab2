"""One interface to the networks that translate, whether with an encoder or from a prompt.

An encoder-decoder reads the source, and its decoder writes from some start tokens. A decoder-only
network is *prompted*: it goes on from a text that holds the source. For both, an *input* is the ids
that it is given, and an *output* the ids that it writes, up to and with the end token.

An output is scored by teacher forcing. The decoder reads an *opening*, which is the start tokens or
the prompt, and then the output itself. So to score the output "a b </s>" after the opening "<s>",
it reads "<s> a b", and each of those three tokens predicts the next.

An input can bring two extras. A `Help` is more text to show, such as stored translations of similar
sentences (*examples*). *Features* are tensors, such as a lexicon's suggestions for each subword,
which small *feature modules* inside the model read. A `FeaturedIds` is a list of ids that carries
them. In shapes, B is the batch, L and T are lengths, and V is the size of the vocabulary.
"""

import unicodedata
from collections.abc import Sequence
from contextlib import AbstractContextManager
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


def _widens(module: nn.Module, width: int) -> bool:
    """Whether this is a linear layer that takes states of this width to a larger one."""
    shape = getattr(module, "weight", torch.zeros(0)).shape
    if len(shape) != 2 or isinstance(module, nn.Embedding):
        return False
    if isinstance(module, nn.Linear):
        outputs, inputs = shape
    else:  # GPT-2 keeps its matrices transposed
        inputs, outputs = shape
    return bool(inputs == width and outputs > inputs)


def _last_widening(model: Any) -> nn.Module:
    """The first half of the last feed-forward layer. Where there is none, the output layer."""
    output_layer = model.get_output_embeddings()
    width = output_layer.weight.shape[1]
    last = output_layer
    for name, module in model.named_modules():
        if "expert" in name:  # in a mixture of experts, each sees only some of the states
            return cast(nn.Module, output_layer)
        is_ours = name.startswith(FEATURES)
        if not is_ours and module is not output_layer and _widens(module, width):
            last = module
    return cast(nn.Module, last)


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
        """`source` and `target` are language codes, and `prefix` is text to put before each source.

        A decoder-only model may be given the template of its `prompt`. With `is_chat`, it is asked
        through its chat template. For such a model, the prefix goes before the whole prompt.
        """
        self.model = model
        self.tokenizer = tokenizer
        self._cutter = Tokenizer(tokenizer)
        always_mask(model)
        self.is_prompted = not model.config.is_encoder_decoder
        convention = settle_languages(model, tokenizer, source, target)
        self.start = convention.start
        self.prefix = convention.prefix if prefix is None else prefix
        self._context: int = getattr(model.config, "max_position_embeddings", 2 * _LONGEST)
        # A prompt and its answer share the context.
        room = self._context // 2 if self.is_prompted else self._context
        self.longest = min(room, _LONGEST)
        self.size: int = model.get_output_embeddings().weight.shape[0]  # of the vocabulary
        self.end: int = tokenizer.eos_token_id
        self._banned = set(tokenizer.all_special_ids)

        # The tokeniser would take these for its own marks, even where they are the user's text.
        self.reserved = set(tokenizer.all_special_tokens)
        for token in getattr(tokenizer, "added_tokens_decoder", {}).values():
            if token.special:
                self.reserved.add(token.content)
        self._spelled: dict[tuple[str, bool], bool] = {}  # the results of `spells`
        self._before_answer = ""
        if self.is_prompted:
            names = (language_name(source), language_name(target))
            kind = ChatPrompt if is_chat else PlainPrompt
            self._prompt = kind(tokenizer, names, self.prefix, prompt)
            self.end = self._prompt.end()
            self._before_answer = kind.before_answer
            # A translation is one line.
            texts = tokenizer.batch_decode([[number] for number in range(len(tokenizer))])
            self._banned |= {number for number, text in enumerate(texts) if "\n" in text}
        self._banned |= set(range(self._cutter.target_size, self.size))  # these spell nothing

        sentences = self.outputs([f"a{mark}" for mark in sorted(SENTENCE_ENDS)])
        before_end = {row[-2] for row in sentences}
        self.stops = sorted(before_end - self._banned)  # the subwords that end a sentence
        self.feature_loss: Tensor | float = 0.0  # the feature modules' loss in the last `logits`

        # The tap is the layer whose input we take as the decoder's states, as kNN-MT does.
        self.tap = _last_widening(model)
        self.tap.register_forward_pre_hook(self._note_states)
        # The tap's latest input. After a call of `logits`, it has a row for each output token.
        self.states = torch.zeros(0)

    def _note_states(self, module: nn.Module, given: tuple[Tensor, ...]) -> None:
        self.states = given[0].detach()

    @property
    def device(self) -> torch.device:
        device: torch.device = self.model.device
        return device

    @property
    def banned(self) -> list[int]:
        """The subwords that a translation may not have."""
        return sorted(x for x in self._banned if x != self.end and x < self.size)

    def spells(self, character: str, is_target: bool) -> bool:
        """Whether this character survives the tokeniser, in a target or else in a source."""
        if (character, is_target) not in self._spelled:
            ids = self._ids(f"a{character}", is_target, add_special_tokens=False)
            is_known = self.tokenizer.unk_token_id not in ids
            # Tokenisers normalise ³ to 3, and ™ to TM.
            is_changed = unicodedata.normalize("NFKC", character) != character
            is_lost = is_changed and unicodedata.category(character) in ("No", "So", "Lm")
            self._spelled[character, is_target] = is_known and not is_lost
        return self._spelled[character, is_target]

    def _ids(self, text: str, is_target: bool, **options: Any) -> Sequence[int]:
        if is_target:
            encoding = self.tokenizer(text_target=text, **options)
        else:
            encoding = self.tokenizer(text=text, **options)
        return cast(Sequence[int], encoding["input_ids"])

    def _is_within(self, text: str, limit: int, is_target: bool) -> bool:
        """Whether the text has at most `limit` subwords."""
        # Each subword has at least one byte, so a short text need not be cut to know.
        if len(text.encode(errors="replace")) + _MOST_SPECIALS <= limit:
            return True
        return len(self._ids(text, is_target, verbose=False)) <= limit

    def can_learn(self, source: str, target: str) -> bool:
        """Whether neither side is too long."""
        if self.is_prompted:
            source_room = self.longest // 2  # the rest of the input is the question
        else:
            source_room = self.longest
            source = self.prefix + source
        target_room = self.longest - len(self.start) - 2
        if not self._is_within(target, target_room, is_target=True):
            return False
        return self._is_within(source, source_room, is_target=False)

    def can_translate(self, source: str) -> bool:
        """Whether there is room for a translation of twice its length."""
        return self._is_within(source, self.longest // 2, is_target=False)

    def inputs(self, texts: Sequence[str], helps: Sequence[Help] = ()) -> Rows:
        """The ids for these sources. A prompt shows all the help, and an encoder only examples."""
        if not helps:
            helps = [Help()] * len(texts)
        if self.is_prompted:
            room = self._context - self.longest
            pairs = zip(texts, helps, strict=True)
            return [self._prompt.ids(text, offered, room) for text, offered in pairs]
        rows: Rows = self.tokenizer([self.prefix + text for text in texts])["input_ids"]
        inputs = []
        for row, offered in zip(rows, helps, strict=False):
            # A source to translate is already short enough, but an example's source may not be.
            *body, last_token = row
            shortened = [*body[: self.longest - 1], last_token]
            inputs.append(self._followed_by(shortened, offered))
        return inputs

    def _followed_by(self, row: Sequence[int], given: Help) -> Sequence[int]:
        """The source, then those translations of its examples that fit (Bulté and Tezcan, 2019).

        The end token separates them, since every network has one.
        """
        for _, answer in given.examples:
            shown = self.tokenizer(answer, add_special_tokens=False)["input_ids"]
            if len(row) + len(shown) < self.longest:
                row = [*row, *shown, self.end]
        return row

    def outputs(self, texts: Sequence[str]) -> Rows:
        """The ids that the decoder would choose to write these texts, with the end token."""
        if not texts:
            return []
        texts = [self._before_answer + text for text in texts]
        rows = self.tokenizer(text_target=texts, add_special_tokens=False)["input_ids"]
        room = self.longest - len(self.start) - 1
        return [[*row[:room], self.end] for row in rows]

    def pieces(self, text: str) -> Pieces:
        """The ids of one output, and the text that each of them spells."""
        ids, texts = self._cutter.cut(self._before_answer + text, is_target=True, is_bare=True)
        return [*ids, self.end], [*texts, ""]

    def text(self, ids: Sequence[int]) -> str:
        options = {"skip_special_tokens": True, "clean_up_tokenization_spaces": False}
        return str(self.tokenizer.decode(list(ids), **options)).strip()

    def source_text(self, ids: Sequence[int]) -> str:
        """The text of an input, with its special tokens."""
        if getattr(self.tokenizer, "separate_vocabs", False):  # Marian would decode it as a target
            names = {number: name for name, number in self.tokenizer.get_src_vocab().items()}
            return "".join(names[number] for number in ids).replace("▁", " ").strip()
        return str(self.tokenizer.decode(list(ids), clean_up_tokenization_spaces=False))

    def padded(self, rows: Rows, on_left: bool = False) -> tuple[Tensor, Tensor]:
        """The ids [B, L] and their mask, padded on the right or else on the left."""
        if on_left:
            rows = [row[::-1] for row in rows]  # padded on the right, and then turned back
        batch = Ragged.from_lists(rows, self.device)
        ids = batch.padded(self._cutter.pad)
        mask = length_mask(batch.lengths, batch.width).long()
        if on_left:
            return ids.flip(1), mask.flip(1)
        return ids, mask

    def forced(self, inputs: Rows, outputs: Rows) -> tuple[dict[str, Any], Tensor]:
        """The model's arguments for scoring given outputs, and where their predictions will be.

        The decoder reads its opening, and then all of an output but the last token. The places are
        rows of the logits [B * T, V], one for each token of each output.
        """
        openings = inputs if self.is_prompted else [self.start] * len(inputs)
        pairs = list(zip(openings, outputs, strict=True))
        ids, mask = self.padded([[*opening, *output[:-1]] for opening, output in pairs])
        arguments: dict[str, Any]
        if self.is_prompted:
            arguments = {"input_ids": ids, "attention_mask": mask, "use_cache": False}
        else:
            source, source_mask = self.padded(inputs)
            arguments = {"input_ids": source, "attention_mask": source_mask, "use_cache": False}
            arguments["decoder_input_ids"] = ids
        places: list[int] = []
        for row, (opening, output) in enumerate(pairs):
            first = row * ids.shape[1] + len(opening) - 1  # the opening's last token predicts it
            places.extend(range(first, first + len(output)))
        return arguments, ids.new_tensor(places)

    def features(self, inputs: Rows) -> dict[str, Tensor]:
        """The padded features that these inputs carry, if any, on the device."""
        rows = [ids.features for ids in inputs if isinstance(ids, FeaturedIds)]
        if not rows:
            return {}
        batch = padded(rows, pad_id=0)
        return {key: value.to(self.device, non_blocking=True) for key, value in batch.items()}

    def using(
        self, features: dict[str, Tensor], ids: Tensor, mask: Tensor
    ) -> AbstractContextManager[FeaturePass]:
        """The model's feature modules work within this context, unless there are no features."""
        if not features:
            return using_features(self.model, None)
        return using_features(self.model, features | {"input_ids": ids, "attention_mask": mask})

    def run(self, module: Any = None, **arguments: Any) -> Any:
        """Call the model, or else a part or a wrapper of it."""
        if module is None:
            module = self.model
        with fast_attention(self.device):
            return module(**arguments)

    def padded_logits(
        self, inputs: Rows, outputs: Rows, model: Any = None
    ) -> tuple[Tensor, Tensor]:
        """The logits [B * T, V], and the rows of those that predict the outputs.

        `model` may be a wrapper of the network's own, to call in its place.
        """
        arguments, places = self.forced(inputs, outputs)
        features = self.features(inputs)
        with self.using(features, arguments["input_ids"], arguments["attention_mask"]) as current:
            logits = self.run(model, **arguments).logits
        if current.alignment_loss is not None:
            self.feature_loss = self.model.config.ebmt_alignment_weight * current.alignment_loss
        return logits.flatten(0, 1), places

    def logits(self, inputs: Rows, outputs: Rows) -> Tensor:
        """[tokens of all the outputs, V]: the logits that predict each of those tokens."""
        logits, places = self.padded_logits(inputs, outputs)
        self.states = take(self.states.flatten(0, 1), places)
        return take(logits, places)
