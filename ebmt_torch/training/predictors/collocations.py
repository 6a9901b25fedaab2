"""Training `model=collocations`, on plain text or on the sources of a corpus."""

from collections.abc import Sequence
from itertools import islice

import torch

from ebmt_torch.components.collocations.component import fit_collocations
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.results import Results, ratio_results
from ebmt_torch.io.data import Data
from ebmt_torch.io.files import each_line
from ebmt_torch.systems.predictors.collocation_list import Text
from ebmt_torch.systems.predictors.collocations import CollocationFinder, CollocationFinderConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.learner import learn_numbered_text
from ebmt_torch.text.pairs import TextSpool
from ebmt_torch.training.run import Run, Trained

_SCORED_SENTENCES = 2000  # enough for a steady likelihood


def _lines(data: Data, part: str) -> Sequence[str]:
    """Plain text, or else the sources of a corpus."""
    path = getattr(data.config, part)
    if not path or data.names_a_corpus(path):
        return (data.training_pairs() if part == "train" else data.required(part)).sources
    spool = TextSpool()
    rest = each_line(path, data.encoding)
    while step := list(islice(rest, _SCORED_SENTENCES)):
        spool.append([line.split("\t")[0] for line in step])
    return spool.texts()


@torch.no_grad()
def _results(model: CollocationFinder, lines: Sequence[str]) -> Results:
    language = model.source_language
    lines = list(lines)
    ids = language.encode([language.tokenize(x)[: model.text.max_length] for x in lines])
    words = language.without_punctuation(ids)
    scores = model.source_collocations.sentence_features(words)[:, 0]
    columns = (
        lines,
        model.predict(lines),
        [""] * len(lines),
        scores.tolist(),
        words.lengths.tolist(),
    )
    return ratio_results("log p_MWA3 per word", zip(*columns, strict=True))


def read_text(config: CollocationFinderConfig, run: Run) -> tuple[CollocationFinder, Text]:
    """The model has learned the text's words, but not yet its collocations."""
    data = run.data
    path = run.data.config.train
    lines = _lines(data, "train")
    if not any(character.isalnum() for line in lines for character in line):
        raise EbmtError(f"{path or 'the corpus'} is empty: it has no words")
    some = Corpus(list(lines[:: len(lines) // _SCORED_SENTENCES + 1]), [], [], "")
    with run.device:
        model = CollocationFinder(config, data.text_config(some))
    language = model.source_language
    ids, line_of_row = learn_numbered_text(language, lines, model.text.max_length)
    return model, Text(lines, ids, line_of_row)


def train_collocations(config: CollocationFinderConfig, run: Run) -> Trained:
    test = _lines(run.data, "test") if run.data.has("test") else ()
    model, text = read_text(config, run)
    language = model.source_language
    collocations = model.source_collocations
    ids = text.sentences
    fit_collocations(collocations, language, ids, run.stages, run.data.config.sample_words)
    sample = language.without_punctuation(ids.run(0, min(len(ids), _SCORED_SENTENCES)))
    with torch.no_grad():
        total = float(collocations.sentence_features(sample)[:, 0].sum())
    return Trained(
        model,
        "train log p_MWA3 per word",
        total / max(len(sample.values), 1),
        _results(model, test) if test else None,
    )
