"""Training `model=collocations`, on plain text or on the sources of a corpus."""

from itertools import islice

import torch

from ebmt_torch.components.collocations.component import fit_collocations
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import each_line
from ebmt_torch.systems.predictors.collocations import CollocationFinder, CollocationFinderConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.learner import learn_text
from ebmt_torch.text.pairs import TextSpool
from ebmt_torch.training.run import Run, Trained

_SCORED_SENTENCES = 2000  # enough for a steady likelihood


def train_collocations(config: CollocationFinderConfig, run: Run) -> Trained:
    data, path = run.data, run.data.config.train
    if path and not data.names_a_corpus(path):
        spool, rest = TextSpool(), each_line(path, data.encoding)
        while step := list(islice(rest, _SCORED_SENTENCES)):
            spool.append([line.split("\t")[0] for line in step])
        lines = spool.texts()
    else:
        lines = data.training_pairs().sources
    if not any(character.isalnum() for line in lines for character in line):
        raise EbmtError(f"{path or 'the corpus'} is empty: it has no words")
    with run.device:
        model = CollocationFinder(
            config,
            data.text_config(Corpus(lines[:: len(lines) // _SCORED_SENTENCES + 1], [], [], "")),
        )
    language, collocations = model.source_language, model.source_collocations
    ids = learn_text(language, lines, model.text.max_length)
    fit_collocations(collocations, language, ids, run.stages, data.config.sample_words)
    sample = language.without_punctuation(ids.run(0, min(len(ids), _SCORED_SENTENCES)))
    with torch.no_grad():
        total = float(collocations.sentence_features(sample)[:, 0].sum())
    return Trained(model, "train log p_MWA3 per word", total / max(len(sample.values), 1))
