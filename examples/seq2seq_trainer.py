"""Fine-tune a translator with Seq2SeqTrainer, with collocations as a bias on its attention.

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


class BiasedTrainer(Seq2SeqTrainer):
    def compute_loss(self, model, inputs, return_outputs=False, **_):
        with self.model.collocation_bias(inputs["collocations"]):
            output = model(**{x: inputs[x] for x in ("input_ids", "attention_mask", "labels")})
        return (output.loss, output) if return_outputs else output.loss


def main(checkpoint, name, pairs, output, prefix=""):
    tokenizer = AutoTokenizer.from_pretrained(name)
    network = AutoModelForSeq2SeqLM.from_pretrained(name)
    network.collocation_bias = neural.CollocationBias(network)  # so it is trained and saved too
    with open(pairs, encoding="utf-8") as lines:
        rows = [
            dict(zip(("source", "target"), x.rstrip("\n").split("\t"), strict=False)) for x in lines
        ]
    settings = Seq2SeqTrainingArguments(
        output,
        num_train_epochs=1,
        remove_unused_columns=False,  # the collator reads the text
        dataloader_pin_memory=torch.cuda.is_available(),
        report_to="none",
    )
    collate = neural.FeatureCollator(ebmt_torch.load(checkpoint, "cpu"), tokenizer, prefix=prefix)
    trainer = BiasedTrainer(network, settings, collate, Dataset.from_list(rows))
    trainer.train()
    trainer.save_model()


if __name__ == "__main__":
    main(*sys.argv[1:])
