"""Training `model=collocations`, on plain text or on the sources of a corpus.

The model aligns each sentence with itself. It needs no labels, and is scored by p_MWA3, the
probability of a sentence's best such alignment under the monolingual word alignment model.

In such an alignment, each word chooses another that it goes with, as "strong" may choose "tea".
Column 0 of `sentence_features` is log p_MWA3. A `Run` has the data, the device and the cache of
training steps (`stages`). Each row for `ratio_results` is a source, an output, a reference, and
what it adds to the score's numerator and denominator.
"""

from collections.abc import Sequence
from itertools import chain, islice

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
_SAMPLED_LINES = 2000  # about so many tell the text's language
_LINES_PER_STEP = 2000  # that are held as Python strings at once


def _lines(data: Data, part: str) -> Sequence[str]:
    """Gives the "train" or "test" lines: plain text, or else the sources of a corpus."""
    path = getattr(data.config, part)
    if not path or data.names_a_corpus(path):
        corpus = data.training_pairs() if part == "train" else data.required(part)
        return corpus.sources
    spool = TextSpool()  # keeps a large text in a file
    unread = each_line(path, data.encoding)
    while lines := list(islice(unread, _LINES_PER_STEP)):
        spool.append([line.split("\t")[0] for line in lines])
    return spool.texts()


@torch.no_grad()
def _results(model: CollocationFinder, lines: Sequence[str]) -> Results:
    """Gives the collocations of each line, and its log p_MWA3."""
    language = model.source_language
    lines = list(lines)
    ids = language.encode([language.tokenize(line)[: model.text.max_length] for line in lines])
    words = language.without_punctuation(ids)
    scores = model.source_collocations.sentence_features(words)[:, 0]
    outputs = model.predict(lines)
    no_references = [""] * len(lines)
    rows = zip(lines, outputs, no_references, scores.tolist(), words.lengths.tolist(), strict=True)
    return ratio_results("log p_MWA3 per word", rows)


def read_text(config: CollocationFinderConfig, run: Run) -> tuple[CollocationFinder, Text]:
    """Gives the training text, and a model that knows its words but not yet its collocations."""
    data = run.data
    path = data.config.train
    lines = _lines(data, "train")
    if not any(character.isalnum() for character in chain.from_iterable(lines)):
        raise EbmtError(f"{path or 'the corpus'} is empty: it has no words")
    stride = len(lines) // _SAMPLED_LINES + 1
    sample = Corpus(list(lines[::stride]), [], [], "")  # only sources
    with run.device:
        model = CollocationFinder(config, data.text_config(sample))
    language = model.source_language
    ids, line_of_sentence = learn_numbered_text(language, lines, model.text.max_length)
    return model, Text(lines, ids, line_of_sentence)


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
    score = total / max(len(sample.values), 1)
    results = _results(model, test) if test else None
    return Trained(model, "train log p_MWA3 per word", score, results)
