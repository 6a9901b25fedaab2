"""Tiny Hugging Face models and tokenisers, made on the spot."""

import io
import json
from functools import partial

import sentencepiece
import tokenizers
import torch
import transformers

from tests.toy import toy_pairs


def _pieces(folder, name, lines, size):
    """Writes NAME.spm, and its vocabulary as NAME.json."""
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines),
        model_writer=model,
        model_type="bpe",
        vocab_size=size,
        max_sentencepiece_length=3,
        character_coverage=1.0,
        pad_id=3,
        minloglevel=2,
    )
    pieces = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    (folder / f"{name}.spm").write_bytes(model.getvalue())
    (folder / f"{name}.json").write_text(
        json.dumps({pieces.id_to_piece(n): n for n in range(size)})
    )
    return pieces


def toy_tokenizers(folder):
    lines = [text for pair in toy_pairs() for text in pair]
    pieces = _pieces(folder, "a", lines, 130)
    slow = transformers.MarianTokenizer(*(str(folder / x) for x in ("a.spm", "a.spm", "a.json")))
    bytewise = tokenizers.ByteLevelBPETokenizer()
    bytewise.train_from_iterator(
        lines, vocab_size=300, special_tokens=["<pad>"], show_progress=False
    )
    inner = tokenizers.Tokenizer.from_str(bytewise.to_str())
    fast = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, pad_token="<pad>")
    return {"sentencepiece": pieces, "marian": slow, "fast": fast}


def _sizes(width):
    """No two are alike, so that code which takes one for another fails."""
    encoder = {"encoder_layers": 1, "encoder_attention_heads": 2, "encoder_ffn_dim": width + 8}
    decoder = {"decoder_layers": 2, "decoder_attention_heads": 4, "decoder_ffn_dim": width + 12}
    return {"d_model": width, **encoder, **decoder}


def marian(tokenizer, width=16, **options):
    config = transformers.MarianConfig(
        vocab_size=len(tokenizer),
        **{"decoder_vocab_size": len(tokenizer), **_sizes(width), **options},
        pad_token_id=3,
        decoder_start_token_id=3,
        eos_token_id=2,
        forced_eos_token_id=2,
    )
    return transformers.MarianMTModel(config).eval()


SOURCES, TARGETS = ([*side, "X1 X2 X3", "!? ?!"] for side in zip(*toy_pairs(), strict=True))
_LETTERS = ["<s>", "<pad>", "</s>", "<unk>", "▁", *sorted(set("".join(SOURCES + TARGETS)) - {" "})]
_LIVELY = {"init_std": 0.4}  # so that an untrained network's output depends on its input


def _shared_marian(folder):
    _pieces(folder, "a", SOURCES + TARGETS, 130)
    tokenizer = transformers.MarianTokenizer(
        *(str(folder / x) for x in ("a.spm", "a.spm", "a.json"))
    )
    return marian(tokenizer, **_LIVELY), tokenizer


def _separate_marian(folder):
    _pieces(folder, "a", SOURCES, 60), _pieces(folder, "b", TARGETS, 75)
    files = (str(folder / x) for x in ("a.spm", "b.spm", "a.json", "b.json"))
    tokenizer = transformers.MarianTokenizer(*files, separate_vocabs=True)
    options = {"decoder_vocab_size": 75, "share_encoder_decoder_embeddings": False}
    return marian(tokenizer, **options, **_LIVELY), tokenizer


def _m2m(tokenizer, size):
    config = transformers.M2M100Config(vocab_size=size, **_sizes(16), **_LIVELY)
    return transformers.M2M100ForConditionalGeneration(config).eval(), tokenizer


def _m2m100(folder):
    pieces = _pieces(folder, "a", SOURCES + TARGETS, 130)
    names = dict.fromkeys([*_LETTERS[:4], *map(pieces.id_to_piece, range(130))])
    (folder / "a.json").write_text(json.dumps({name: n for n, name in enumerate(names)}))
    return _m2m(transformers.M2M100Tokenizer(str(folder / "a.json"), str(folder / "a.spm")), 240)


def _nllb(_):
    tokenizer = transformers.NllbTokenizer({name: n for n, name in enumerate(_LETTERS)}, [])
    return _m2m(tokenizer, len(tokenizer))


def _mbart(kind, _):
    tokenizer = kind([(name, -1.0) for name in (*_LETTERS, "en_XX", "zh_CN", "<mask>")])
    config = transformers.MBartConfig(
        vocab_size=len(tokenizer), decoder_start_token_id=2, **_sizes(16), **_LIVELY
    )
    return transformers.MBartForConditionalGeneration(config).eval(), tokenizer


def _t5(_):
    names = dict.fromkeys(["<pad>", "</s>", "<unk>", *_LETTERS[4:], *"EnglishChinese:"])
    tokenizer = transformers.T5Tokenizer([(name, -1.0) for name in names], extra_ids=0)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 24, "num_layers": 2, "num_heads": 2}
    config = transformers.T5Config(vocab_size=len(tokenizer), decoder_start_token_id=0, **sizes)
    return transformers.T5ForConditionalGeneration(config).eval(), tokenizer


def _gpt2(_):
    bytewise = tokenizers.ByteLevelBPETokenizer()
    bytewise.train_from_iterator(
        SOURCES + TARGETS, 330, special_tokens=["<e>"], show_progress=False
    )
    inner = tokenizers.Tokenizer.from_str(bytewise.to_str())
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, eos_token="<e>")
    sizes = {"n_embd": 16, "n_layer": 2, "n_head": 2, "initializer_range": 0.4}
    config = transformers.GPT2Config(vocab_size=330, bos_token_id=0, eos_token_id=0, **sizes)
    return transformers.GPT2LMHeadModel(config).eval(), tokenizer


_CHAT = (
    "{% for x in messages %}<s>{{ x.role }}\n{{ x.content }}<t>\n{% endfor %}"
    "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
)


def _llama(folder):
    """Its turns end with another token than its texts do, as Gemma's."""
    tokenizer = _gpt2(folder)[1]
    tokenizer.add_special_tokens({"additional_special_tokens": ["<s>", "<t>"]})
    tokenizer.chat_template = _CHAT
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2, "initializer_range": 0.4}
    config = transformers.LlamaConfig(vocab_size=332, bos_token_id=0, eos_token_id=0, **sizes)
    return transformers.LlamaForCausalLM(config).eval(), tokenizer


_SMALL = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 2, "head_dim": 4}
_SMALL |= {"num_attention_heads": 4, "num_key_value_heads": 2, "initializer_range": 0.4}


def _with_other_layers(name, first_layer, folder, **sizes):
    """A chat model whose cache is not just keys and values."""
    tokenizer = _llama(folder)[1]
    layers = {"layer_types": [first_layer, "full_attention"], "bos_token_id": 0, "eos_token_id": 0}
    config = getattr(transformers, name)(vocab_size=332, **_SMALL, **layers, **sizes)
    return transformers.AutoModelForCausalLM.from_config(config).eval(), tokenizer


def _t5gemma(folder):
    tokenizer = _t5(folder)[1]
    side = _SMALL | {"vocab_size": len(tokenizer), "query_pre_attn_scalar": 4}
    config = transformers.T5GemmaConfig(encoder=side, decoder=dict(side), vocab_size=len(tokenizer))
    return transformers.T5GemmaForConditionalGeneration(config).eval(), tokenizer


_LINEAR = {"linear_key_head_dim": 4, "linear_value_head_dim": 4}
_LINEAR |= {"linear_num_key_heads": 2, "linear_num_value_heads": 2}
NEWER_FAMILIES = {
    "qwen3.5": partial(_with_other_layers, "Qwen3_5TextConfig", "linear_attention", **_LINEAR),
    "lfm2": partial(_with_other_layers, "Lfm2Config", "conv"),
    "t5gemma": _t5gemma,
}
FAMILIES = {
    "marian": _shared_marian,
    "marian with two vocabularies": _separate_marian,
    "m2m100": _m2m100,
    "nllb": _nllb,
    "mbart": partial(_mbart, transformers.MBartTokenizer),
    "mbart-50": partial(_mbart, transformers.MBart50Tokenizer),
    "t5": _t5,
    "decoder only": _gpt2,
    "chat": _llama,
}


def saved_network(family, folder):
    """An untrained network for the toy corpus, in a folder as if it had been downloaded."""
    torch.manual_seed(0)
    for part in (FAMILIES | NEWER_FAMILIES)[family](folder):
        part.save_pretrained(folder / "network")
    return str(folder / "network")


def saved_encoder(folder, text, kind="Bert"):
    """An untrained encoder of three layers, with a subword for each character of the text."""
    torch.manual_seed(0)
    letters = sorted(set(text) - set(" \t\n"))
    names = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters, *(f"##{x}" for x in letters)]
    tokenizer = transformers.BertTokenizer({x: n for n, x in enumerate(names)}, do_lower_case=False)
    sizes = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}
    sizes |= {"intermediate_size": 16} if kind != "T5" else {"d_ff": 16, "d_kv": 8}
    config = getattr(transformers, f"{kind}Config")(
        vocab_size=len(names),
        pad_token_id=0,
        max_position_embeddings=36,
        initializer_range=0.3,
        **sizes,
    )
    for part in (transformers.AutoModel.from_config(config), tokenizer):
        part.save_pretrained(folder)
    return str(folder)
