"""Fine-tune a translator with Seq2SeqTrainer, with our features in it.

usage: python seq2seq_trainer.py CHECKPOINT NETWORK PAIRS.tsv OUTPUT [PREFIX]
"""

import sys

import torch
from datasets import Dataset
from transformers import (
    AutoModelForSeq2SeqLM,
    AutoTokenizer,
    Seq2SeqTrainer,
    Seq2SeqTrainingArguments,
)

import ebmt_torch
from ebmt_torch import neural


def main(checkpoint, name, pairs, output, prefix=""):
    model = ebmt_torch.load(checkpoint, "cpu")
    tokenizer = AutoTokenizer.from_pretrained(name)
    network = AutoModelForSeq2SeqLM.from_pretrained(name)
    neural.add_features(network, ["collocations", "examples", "lexicon", "alignment"])
    collate = neural.FeatureCollator(model, tokenizer, prefix=prefix, examples=1, lexicon=True)
    with open(pairs, encoding="utf-8") as lines:
        cells = [line.rstrip("\n").split("\t") for line in lines]
    rows = Dataset.from_list([{"source": x[0], "target": x[1]} for x in cells])
    # The features are computed once. A name of our own spares `datasets` from hashing the model.
    rows = rows.map(collate.precompute, batched=True, batch_size=64, new_fingerprint="features")
    parts = rows.train_test_split(0.1, seed=0)
    settings = Seq2SeqTrainingArguments(
        output,
        num_train_epochs=1,
        predict_with_generate=True,
        dataloader_pin_memory=torch.cuda.is_available(),
        report_to="none",
    )
    trainer = Seq2SeqTrainer(network, settings, collate, parts["train"])
    trainer.train()
    trainer.save_model()  # `neural.load_network(output)` opens it again
    ids = trainer.predict(parts["test"], max_length=100).predictions
    ids[ids < 0] = tokenizer.pad_token_id  # the trainer pads with -100
    print(*tokenizer.batch_decode(ids, skip_special_tokens=True), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
