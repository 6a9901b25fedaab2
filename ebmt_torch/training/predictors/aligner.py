"""Training `model=aligner`."""

import torch

from ebmt_torch.models.pretrained.encoder import prepare_encoders
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.systems.predictors.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.training.alignment import aligner_inputs, fit_aligner, fit_text
from ebmt_torch.training.run import Run, Trained

_SCORED_SENTENCES = 2000  # enough for a steady likelihood
_CELLS_PER_BATCH = 1 << 19  # pairs of a source and a target word


def train_aligner(config: TextAlignerConfig, run: Run) -> Trained:
    corpus = run.data.training_pairs()
    with run.device:
        model = TextAligner(config, run.data.text_config(corpus))
    prepare_encoders(model, run.seed)
    bitext = fit_text(model, model.text, corpus, run.stages)
    fit_aligner(model, bitext, corpus, run.stages)
    source, target = aligner_inputs(model.aligner, bitext)
    lengths = (source.lengths + target.lengths)[:_SCORED_SENTENCES]
    with torch.no_grad():
        parts = buckets(lengths, _CELLS_PER_BATCH)
        total = sum(float(model.aligner(source[rows], target[rows]).sum()) for rows in parts)
    return Trained(model, "train log-likelihood per word", total / int(lengths.sum()))
