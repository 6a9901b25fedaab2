"""A Transformer (Vaswani et al., 2017) with random weights, and subwords from the corpus.

This is the network that is trained *from scratch*, when no pretrained one is used.
`ScratchNetwork.fit` picks a size that suits the corpus, and learns a SentencePiece vocabulary.
`open` then builds the untrained Hugging Face model and its tokeniser. Training is done elsewhere.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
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
_BEAM = 4  # the beam width that an exported network uses
_SPREAD = 0.45  # the initial weights' standard deviation is this over the root of the width


@dataclass
class ScratchConfig:
    """The keys under `model.scratch`. Each of the first five that is null follows the corpus."""

    width: int | None = None
    layers: int | None = None  # of the encoder, and of the decoder
    dropout: float | None = None
    subwords: int | None = None  # besides the single characters; both languages share them
    swaps: float | None = None  # new pairs with swapped words that an epoch has for each real one
    feed_forward: int = 4  # its width, in multiples of `width`
    packed: bool = True  # train it packed, and add any modules later; swaps and the rest need this
    word_dropout: float = 0.1  # the share of subwords that are hidden
    subword_dropout: float = 0.1  # the share that are cut into smaller ones
    sampled_softmax: bool = True  # score each batch on its own subwords, and a sample of the rest

    def __post_init__(self) -> None:
        lowest = {"width": 1, "layers": 1, "subwords": 0, "swaps": 0, "feed_forward": 1}
        for key, least in lowest.items():
            if getattr(self, key) is not None:
                require_at_least(least, **{f"scratch.{key}": getattr(self, key)})
        for key in ("dropout", "word_dropout", "subword_dropout"):
            if not 0 <= (getattr(self, key) or 0) <= 1:
                raise EbmtError(f"scratch.{key} must be from 0 to 1")
        if (self.width or 0) % _HEAD_WIDTH:
            raise EbmtError(f"scratch.width must be a multiple of {_HEAD_WIDTH}")


@dataclass(frozen=True)
class Size:
    """The keys of `ScratchConfig` that depend on the corpus."""

    width: int
    layers: int
    dropout: float
    subwords: int
    swaps: float = 0.0


# Each size is for a corpus of up to so many words, counting both languages.
_SIZES = {
    150_000: Size(width=128, layers=2, dropout=0.25, subwords=1000, swaps=2.0),
    500_000: Size(width=128, layers=3, dropout=0.2, subwords=2000, swaps=0.0),
    2_000_000: Size(width=192, layers=3, dropout=0.2, subwords=4000, swaps=0.0),
    math.inf: Size(width=192, layers=3, dropout=0.1, subwords=8000, swaps=0.0),
}


class ScratchNetwork(Resizable):
    """All that it takes to build the same untrained network again: its subwords, and a seed."""

    def __init__(self, config: ScratchConfig) -> None:
        super().__init__()
        self.config = config
        self.seed = 0
        self.pieces: list[tuple[str, float]] = []  # with their log probabilities
        self.corpus_size = Size(0, 0, 0.0, 0)  # what suits the corpus; the config overrules it
        self.length_penalty: float | None = None  # of its own beam search, once dev has chosen it

    @property
    def size(self) -> Size:
        settings = {key: getattr(self.config, key) for key in asdict(self.corpus_size)}
        given = {key: value for key, value in settings.items() if value is not None}
        return replace(self.corpus_size, **given)

    @property
    def identity(self) -> tuple[Any, ...]:
        """What cached training results are keyed by. A size counts alike, given or chosen."""
        return self.pieces, self.seed, replace(self.config, **asdict(self.size))

    def fit(self, lines: Sequence[str], seed: int, words: int = 0) -> None:
        """Learns the subwords from `lines`, and picks the size for a corpus of so many `words`.

        A character that the corpus lacks is spelled in bytes, so any text can be written.
        """
        self.corpus_size = next(size for most, size in _SIZES.items() if words <= most)
        model = io.BytesIO()
        letters = {" "}.union(*lines)
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(lines),
            model_writer=model,
            vocab_size=len(_SPECIALS) + _BYTES + len(letters) + self.size.subwords,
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
        learned = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
        ids = range(len(learned))
        self.pieces = [(learned.id_to_piece(number), learned.get_score(number)) for number in ids]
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
        """Builds the untrained Hugging Face model, and its tokeniser.

        It is of the M2M100 family, which normalises before each layer. That needs no long warm-up
        (Xiong et al., 2020), which a small corpus could not give.
        """
        size = self.size
        tokenizer = self._tokenizer()
        heads = size.width // _HEAD_WIDTH
        hidden_width = self.config.feed_forward * size.width
        config = import_transformers().M2M100Config(
            vocab_size=len(tokenizer),
            d_model=size.width,
            encoder_layers=size.layers,
            decoder_layers=size.layers,
            encoder_attention_heads=heads,
            decoder_attention_heads=heads,
            encoder_ffn_dim=hidden_width,
            decoder_ffn_dim=hidden_width,
            max_position_embeddings=_LONGEST,
            activation_function="gelu",  # under Muon, most of an encoder's ReLUs stop firing
            dropout=size.dropout,
            attention_dropout=0.0,
            encoder_layerdrop=0.0,
            decoder_layerdrop=0.0,
            init_std=_SPREAD / size.width**0.5,
            pad_token_id=tokenizer.pad_token_id,
            decoder_start_token_id=tokenizer.eos_token_id,
            eos_token_id=tokenizer.eos_token_id,
            bos_token_id=None,
        )
        with torch.random.fork_rng([]), torch.device("cpu"):
            torch.default_generator.manual_seed(self.seed)
            model = import_transformers().M2M100ForConditionalGeneration(config).eval()
        model.generation_config.num_beams = _BEAM
        return model, tokenizer

    def get_extra_state(self) -> Tensor:
        return json_tensor([self.pieces, self.seed, asdict(self.corpus_size), self.length_penalty])

    def set_extra_state(self, state: Tensor) -> None:
        pieces, self.seed, size, self.length_penalty = tensor_json(state)
        self.pieces = list(map(tuple, pieces))
        self.corpus_size = Size(**size)
