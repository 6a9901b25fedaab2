"""Training `model=aligner`. It needs no gold links, and is scored by its own log-likelihood.

The corpus is tokenised into a `Bitext` of word ids, and the aligner is trained on that. Ids come as
a `Ragged`, a flat tensor that is cut into a row for each sentence. A `Run` has the data, the device
and the cache of training steps (`stages`). Each row for `ratio_results` is a source, an output, a
reference, and what it adds to the score's numerator and denominator.
"""

from collections.abc import Sequence

import torch

from ebmt_torch.components.foundation import aligner_ids
from ebmt_torch.evaluation.results import Results, ratio_results
from ebmt_torch.evaluation.summary import with_references
from ebmt_torch.io.formats.pharaoh import format_links
from ebmt_torch.models.pretrained.encoder import prepare_encoders
from ebmt_torch.ops.ragged import Ragged, buckets
from ebmt_torch.systems.predictors.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.text.bitext import Bitext
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.language import Language
from ebmt_torch.training.alignment import aligner_inputs, fit_aligner, fit_text
from ebmt_torch.training.run import Run, Trained

_SCORED_SENTENCES = 2000  # enough for a steady likelihood
_CELLS_PER_BATCH = 1 << 19  # pairs of a source and a target word


def _ids(model: TextAligner, language: Language, lines: Sequence[str]) -> Ragged:
    """Gives the lines of one side as the aligner takes them. Overlong ones are cut off."""
    sentences = [language.tokenize(line)[: model.text.max_length] for line in lines]
    return aligner_ids(model.aligner, language, language.encode(sentences))


@torch.no_grad()
def _results(model: TextAligner, test: Corpus) -> Results:
    """Gives the links of each pair, and its log-likelihood in both directions together."""
    test = test.select(with_references(test))
    source = _ids(model, model.source_language, test.sources)
    target = _ids(model, model.target_language, test.targets)
    lengths = source.lengths + target.lengths
    scores = lengths.new_zeros(len(lengths), dtype=torch.float)
    for rows in buckets(lengths, _CELLS_PER_BATCH):
        scores[rows] = model.aligner(source[rows], target[rows]).sum(1)
    links = format_links(model.aligner.align(source, target))
    pairs = zip(test.sources, links, test.targets, scores.tolist(), lengths.tolist(), strict=True)
    return ratio_results("log-likelihood per word", pairs)


@torch.no_grad()
def _train_score(model: TextAligner, bitext: Bitext) -> float:
    """Gives the log-likelihood per word of the corpus's first pairs."""
    source, target = aligner_inputs(model.aligner, bitext)
    lengths = (source.lengths + target.lengths)[:_SCORED_SENTENCES]
    batch_scores = []
    for rows in buckets(lengths, _CELLS_PER_BATCH):
        batch_scores.append(float(model.aligner(source[rows], target[rows]).sum()))
    return sum(batch_scores) / int(lengths.sum())


def train_aligner(config: TextAlignerConfig, run: Run) -> Trained:
    corpus = run.data.training_pairs()
    test = run.data.corpus("test")
    with run.device:
        model = TextAligner(config, run.data.text_config(corpus))
    prepare_encoders(model, run.seed)
    bitext = fit_text(model, model.text, corpus, run.stages)
    fit_aligner(model, bitext, corpus, run.stages)
    score = _train_score(model, bitext)
    results = _results(model, test) if test else None
    return Trained(model, "train log-likelihood per word", score, results)
