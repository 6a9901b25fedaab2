"""A Transformer (Vaswani et al., 2017) with random weights, and subwords from the corpus."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sentencepiece
import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError, require_at_least
from ebmt_torch.models.pretrained.hub import import_transformers
from ebmt_torch.ops.tables import Resizable, json_tensor, tensor_json

_SPECIALS = "<pad>", "</s>", "<unk>"  # in the order of their ids
_BYTES = 256  # each has a subword of its own
_HEAD_WIDTH = 32  # of each head of attention
_LONGEST = 256  # subwords of an input or an output
_SPREAD = 0.45  # of the first weights, over the root of the width


@dataclass
class ScratchConfig:
    """The keys under `model.scratch`."""

    width: int = 128
    layers: int = 2  # of the encoder, and of the decoder
    dropout: float = 0.1
    subwords: int = 3000  # besides the single characters; both languages share them

    def __post_init__(self) -> None:
        require_at_least(1, **{"scratch.width": self.width, "scratch.layers": self.layers})
        require_at_least(0, **{"scratch.subwords": self.subwords})
        require_at_least(0, **{"scratch.dropout": min(self.dropout, 1 - self.dropout)})
        if self.width % _HEAD_WIDTH:
            raise EbmtError(f"scratch.width must be a multiple of {_HEAD_WIDTH}")


class ScratchNetwork(Resizable):
    """All that it takes to build the same untrained network again: its subwords, and a seed."""

    def __init__(self, config: ScratchConfig) -> None:
        super().__init__()
        self.config, self.seed = config, 0
        self.pieces: list[tuple[str, float]] = []  # with their log probabilities

    def fit(self, lines: Sequence[str], seed: int) -> None:
        """A character that the corpus lacks is spelled in bytes, so any text can be written."""
        model, letters = io.BytesIO(), {" "}.union(*lines)
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(lines),
            model_writer=model,
            vocab_size=len(_SPECIALS) + _BYTES + len(letters) + self.config.subwords,
            hard_vocab_limit=False,
            character_coverage=1.0,
            byte_fallback=True,
            split_digits=True,
            normalization_rule_name="identity",
            pad_id=0,
            eos_id=1,
            unk_id=2,
            bos_id=-1,
            num_threads=1,  # the pieces depend on it
            minloglevel=2,
        )
        found = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
        self.pieces = [(found.id_to_piece(x), found.get_score(x)) for x in range(len(found))]
        self.seed = seed

    def _tokenizer(self) -> Any:
        transformers = import_transformers()
        from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

        pad, end, unknown = _SPECIALS
        inner = Tokenizer(models.Unigram(self.pieces, _SPECIALS.index(unknown), True))
        inner.pre_tokenizer = pre_tokenizers.Metaspace()
        inner.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Metaspace()])
        ending = [(end, _SPECIALS.index(end))]
        inner.post_processor = processors.TemplateProcessing(f"$A {end}", special_tokens=ending)
        return transformers.PreTrainedTokenizerFast(
            tokenizer_object=inner, pad_token=pad, eos_token=end, unk_token=unknown
        )

    def open(self) -> tuple[Any, Any]:
        """The network and its tokeniser, as `Pinned.open` gives them.

        It is of the M2M100 family, which normalises before each layer. That needs no long warm-up
        (Xiong et al., 2020), which a small corpus could not give.
        """
        own, tokenizer = self.config, self._tokenizer()
        sizes = {
            "layers": own.layers,
            "attention_heads": own.width // _HEAD_WIDTH,
            "ffn_dim": 4 * own.width,
        }
        config = import_transformers().M2M100Config(
            vocab_size=len(tokenizer),
            d_model=own.width,
            **{f"{side}_{key}": x for key, x in sizes.items() for side in ("encoder", "decoder")},
            max_position_embeddings=_LONGEST,
            activation_function="gelu",  # under Muon, most of an encoder's ReLUs stop firing
            dropout=own.dropout,
            attention_dropout=0.0,
            encoder_layerdrop=0.0,
            decoder_layerdrop=0.0,
            init_std=_SPREAD / own.width**0.5,
            pad_token_id=tokenizer.pad_token_id,
            decoder_start_token_id=tokenizer.eos_token_id,
            eos_token_id=tokenizer.eos_token_id,
            bos_token_id=None,
        )
        with torch.random.fork_rng([]), torch.device("cpu"):
            torch.default_generator.manual_seed(self.seed)
            return import_transformers().M2M100ForConditionalGeneration(config).eval(), tokenizer

    def get_extra_state(self) -> Tensor:
        return json_tensor([self.pieces, self.seed])

    def set_extra_state(self, state: Tensor) -> None:
        pieces, self.seed = tensor_json(state)
        self.pieces = list(map(tuple, pieces))
