"""Tiny Hugging Face models and tokenisers, made on the spot."""

import io
import json

import sentencepiece
import tokenizers
import transformers

from tests.toy import toy_pairs


def toy_tokenizers(folder):
    lines, model = [text for pair in toy_pairs() for text in pair], io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines),
        model_writer=model,
        model_type="bpe",
        vocab_size=130,
        max_sentencepiece_length=3,
        character_coverage=1.0,
        pad_id=3,
        minloglevel=2,
    )
    pieces = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    (folder / "a.spm").write_bytes(model.getvalue())
    (folder / "a.json").write_text(json.dumps({pieces.id_to_piece(n): n for n in range(130)}))
    slow = transformers.MarianTokenizer(*(str(folder / x) for x in ("a.spm", "a.spm", "a.json")))
    bytewise = tokenizers.ByteLevelBPETokenizer()
    bytewise.train_from_iterator(
        lines, vocab_size=300, special_tokens=["<pad>"], show_progress=False
    )
    inner = tokenizers.Tokenizer.from_str(bytewise.to_str())
    fast = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, pad_token="<pad>")
    return {"sentencepiece": pieces, "marian": slow, "fast": fast}


def marian(tokenizer, **options):
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}
    config = transformers.MarianConfig(
        vocab_size=len(tokenizer),
        decoder_vocab_size=len(tokenizer),
        d_model=16,
        **{f"{side}_{key}": x for key, x in sizes.items() for side in ("encoder", "decoder")},
        pad_token_id=3,
        decoder_start_token_id=3,
        eos_token_id=2,
        forced_eos_token_id=2,
        **options,
    )
    return transformers.MarianMTModel(config).eval()
