"""Rescore what a network's beam search found, with an n-gram model of your own text.

python examples/rescore_lattice.py google-t5/t5-small french.txt input.txt \
    "translate English to French: "

Both files have a sentence on each line. The last argument goes before each input.
"""

import sys
from pathlib import Path

import torch
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

from ebmt_torch import Lattice, NgramModel

BEAM = 8
SENTENCES_PER_BATCH = 16
LM_WEIGHT = 0.3  # choose it on a dev set


def language_model(tokenizer, lines):
    batch = tokenizer(
        text_target=lines, add_special_tokens=False, padding=True, return_tensors="pt"
    )
    lm = NgramModel()
    lm.fit(batch["input_ids"], mask=batch["attention_mask"], order=4)
    return lm


def network_lattice(network, tokenizer, sources):
    """A path for each hypothesis of the beam, with its log probability as its score."""
    found = network.generate(
        **tokenizer(sources, padding=True, return_tensors="pt"),
        num_beams=BEAM,
        num_return_sequences=BEAM,
        length_penalty=0.0,  # or the scores would be divided by the lengths
        max_new_tokens=128,
        output_scores=True,
        return_dict_in_generate=True,
    )
    ids = found.sequences.view(len(sources), BEAM, -1)  # [B, BEAM, L]
    is_word = ~torch.isin(ids, torch.tensor(tokenizer.all_special_ids))
    return Lattice.from_nbest(ids, found.sequences_scores.view(len(sources), BEAM), mask=is_word)


def main(name, text_file, input_file, prefix=""):
    tokenizer = AutoTokenizer.from_pretrained(name)
    network = AutoModelForSeq2SeqLM.from_pretrained(name)
    lm = language_model(tokenizer, Path(text_file).read_text("utf-8").splitlines())
    sources = [prefix + line for line in Path(input_file).read_text("utf-8").splitlines()]
    for start in range(0, len(sources), SENTENCES_PER_BATCH):
        lattice = network_lattice(network, tokenizer, sources[start : start + SENTENCES_PER_BATCH])
        _, labels = lattice.rescore(lm, LM_WEIGHT).viterbi()  # [B, L], padded with -100
        for row in labels:
            print(tokenizer.decode(row[row >= 0]))


if __name__ == "__main__":
    main(*sys.argv[1:])
