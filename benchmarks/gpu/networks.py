"""An encoder and `model=neural`. Their networks are built here, with random weights."""

from importlib import import_module

import torch

from ebmt_torch.models.pretrained.encoder import EncoderConfig, TextEncoder
from gpu.arithmetic import logits_verdicts
from gpu.side import DEMO, require_package
from gpu.verdicts import AsGood, Close, Same

_HEAD_SIZE = 64


def _saved(folder, *parts):
    for part in parts:
        part.save_pretrained(folder)


def _save_encoder(folder, text, sizes):
    """At full size it is BERT-base, but for its vocabulary of characters."""
    from transformers import BertConfig, BertModel, BertTokenizer

    letters, width = sorted(set("".join(text.split()))), sizes.width * 3 // 2
    names = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters, *(f"##{x}" for x in letters)]
    config = BertConfig(
        vocab_size=len(names),
        hidden_size=width,
        num_hidden_layers=2 * sizes.layers,
        num_attention_heads=max(width // _HEAD_SIZE, 1),
        intermediate_size=4 * width,
    )
    tokenizer = BertTokenizer({x: n for n, x in enumerate(names)}, do_lower_case=False)
    _saved(folder, BertModel(config), tokenizer)


def encoder(side):
    require_package("transformers")
    corpus, folder = side.corpus(DEMO, "train", side.sizes.slice // 4), side.folder / "encoder"
    if side.name == "cpu":
        _save_encoder(folder, "".join([*corpus.sources, *corpus.targets]), side.sizes)
    reader = TextEncoder(EncoderConfig(encoder=str(folder))).to(side.device)
    reader.prepare()
    with torch.no_grad():
        vectors = side.timed(
            "encoder: states", lambda: reader.of_texts(corpus.sources), len(corpus)
        )
    settings = {"model.encoder": str(folder), "model.encoder_epochs": 1}
    model = side.train("aligner", DEMO, len(corpus), settings, each_stage=True)
    pairs = list(map("\t".join, zip(corpus.sources, corpus.targets, strict=True)))
    links = side.cpu_model(model).predict(pairs)
    # One side may compute in bfloat16, which has under three digits.
    return {"states": Close(vectors, 5e-2), "links by the CPU's model": Same(links, 0.8)}


def _verdicts(side, title, model, lines):
    """Its training must lower the loss as far as the CPU's, and the CPU's model must work alike.

    BLEU would show nothing, as a network of so few steps scores next to 0.
    """
    losses = side.curves["network/dev_loss"]
    fall = losses[0] - min(losses)
    side.translated(f"{title}: translation", model, DEMO, lines)
    test = side.corpus(DEMO, "test", 30)
    model = side.cpu_model(model)
    component = model.components["network"]
    component.config.network_precision = "float32" if side.name == "cpu" else "bfloat16"
    network = component.alphabet(model.foundation).network
    results = logits_verdicts(network, test.sources, test.targets, "bfloat16")
    component.config.network_precision = "float32"  # or rounding would turn many near ties
    return results | {
        "minus the least loss on dev": AsGood(-min(losses), 0.3 * fall, worst=-losses[0]),
        "translations by the CPU's model": Same(model.translate(test.sources), 0.9),
    }


def neural(side):
    require_package("transformers")
    from marian import new_network, new_tokenizer

    sizes, folder = side.sizes, side.folder / "marian"
    if side.name == "cpu":
        corpus = side.corpus(DEMO, "train", sizes.pairs)
        tokenizer = new_tokenizer([*corpus.sources, *corpus.targets], folder, 32_000)
        heads = max(sizes.width // _HEAD_SIZE, 1)
        _saved(folder, new_network(tokenizer, sizes.width, sizes.layers, heads), tokenizer)
    settings = {
        "model.network": str(folder),
        "model.network_precision": "auto" if side.name == "cpu" else "bfloat16",
        "model.finetune.steps": sizes.steps,
        "model.finetune.learning_rate": 0.1 / sizes.width,
        "model.minus": ["trees", "joint"],
        "tuning.rounds": 1,
    }
    model = side.train("neural", DEMO, sizes.slice // 4, settings, each_stage=True)
    lines = side.corpus(DEMO, "test", 4).sources
    side.profile("Translation with a network", lambda: model.translate(lines))
    return _verdicts(side, "neural", model, sizes.lines // 10)


def transformer(side):
    """`model=transformer` for a few steps, with every module that suits English."""
    require_package("transformers")
    import_module("transformers.models.m2m_100.modeling_m2m_100")  # or the CPU's side would pay
    sizes = side.sizes
    settings = {
        "model.network_features": ["prior", "examples", "lexicon", "alignment", "collocations"],
        "model.scratch.width": max(sizes.width // 2, 32),
        "model.finetune.steps": sizes.steps // 2,
        "model.finetune.patience": 10,  # so that it looks at dev
        "model.minus": ["trees", "joint"],
        "tuning.rounds": 1,
    }
    model = side.train("transformer", DEMO, sizes.slice // 2, settings, each_stage=True)
    return _verdicts(side, "transformer", model, sizes.lines // 5)
