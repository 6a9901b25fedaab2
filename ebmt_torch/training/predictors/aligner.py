"""Training `model=aligner`."""

import torch

from ebmt_torch.components.foundation import aligner_ids
from ebmt_torch.evaluation.results import Results, ratio_results
from ebmt_torch.evaluation.summary import with_references
from ebmt_torch.io.formats.pharaoh import format_links
from ebmt_torch.models.pretrained.encoder import prepare_encoders
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.systems.predictors.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.alignment import aligner_inputs, fit_aligner, fit_text
from ebmt_torch.training.run import Run, Trained

_SCORED_SENTENCES = 2000  # enough for a steady likelihood
_CELLS_PER_BATCH = 1 << 19  # pairs of a source and a target word


@torch.no_grad()
def _results(model: TextAligner, test: Corpus) -> Results:
    """The log-likelihood of each pair, in both directions together."""
    test = test.select(with_references(test))
    limit = model.text.max_length
    sides = (model.source_language, test.sources), (model.target_language, test.targets)
    source, target = (
        aligner_ids(
            model.aligner, language, language.encode([language.tokenize(x)[:limit] for x in lines])
        )
        for language, lines in sides
    )
    lengths = source.lengths + target.lengths
    scores = lengths.new_zeros(len(lengths), dtype=torch.float)
    for rows in buckets(lengths, _CELLS_PER_BATCH):
        scores[rows] = model.aligner(source[rows], target[rows]).sum(1)
    links = format_links(model.aligner.align(source, target))
    columns = test.sources, links, test.targets, scores.tolist(), lengths.tolist()
    return ratio_results("log-likelihood per word", zip(*columns, strict=True))


def train_aligner(config: TextAlignerConfig, run: Run) -> Trained:
    corpus = run.data.training_pairs()
    test = run.data.corpus("test")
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
    return Trained(
        model,
        "train log-likelihood per word",
        total / int(lengths.sum()),
        _results(model, test) if test else None,
    )
