"""Training `model=tagger`, on a CRF++ column file.

Such a file has a line for each token, whose last column is its tag, and a blank line after each
sentence. *Templates* say which of the other cells make the features of a token.

`Tagged` has each sentence's cells in `tables`, and its true `tags`. Each row for `ratio_results` is
a source, an output, a reference, and what it adds to the score's numerator and denominator.
"""

import logging
from dataclasses import replace
from itertools import chain

from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.results import Results, ratio_results
from ebmt_torch.io.formats.tagged import Tagged, chunks_of, is_chunk_tag, read_tagged, span_scores
from ebmt_torch.io.formats.templates import Templates
from ebmt_torch.systems.predictors.tagger import ColumnTagger, TaggerConfig, window_templates
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.training.run import Run, Trained

logger = logging.getLogger(__name__)

_MOST_NAMED = 20  # tags in a message


def _tag_set(tagged: Tagged) -> set[str]:
    return set(chain.from_iterable(tagged.tags))


def _results(model: ColumnTagger, tagged: Tagged, part: str) -> Results:
    """Gives the accuracy of the tags. A tag that training never saw is an error like any other."""
    rows = []
    predictions = model.tag(tagged.tables)
    for table, predicted, true in zip(tagged.tables, predictions, tagged.tags, strict=True):
        hits = sum(tag == true_tag for tag, true_tag in zip(predicted, true, strict=True))
        words = " ".join(row[0] for row in table)
        rows.append((words, " ".join(predicted), " ".join(true), 100 * hits, len(true)))

    unseen = _tag_set(tagged) - set(model.config.tags)
    if unseen:
        names = ", ".join(sorted(unseen)[:_MOST_NAMED])
        logger.warning("The %s set has tags that training lacks, which are errors: %s", part, names)
    if all(is_chunk_tag(tag) for tag in model.config.tags):  # such as B-NP, I-NP and O
        predicted_chunks = [chunks_of(tags) for tags in predictions]
        true_chunks = [chunks_of(tags) for tags in tagged.tags]
        precision, recall, f_score = span_scores(predicted_chunks, true_chunks)
        message = "%s chunks: precision %.2f, recall %.2f, F %.2f"
        logger.info(message, part, precision, recall, f_score)
    return ratio_results("accuracy", rows)


def train_tagger(config: TaggerConfig, run: Run) -> Trained:
    data = run.data
    files = data.config
    if not files.train or data.given:  # `given` has sentence pairs from Python
        raise EbmtError("model=tagger needs data.train: a column file whose last column is the tag")
    templates = data.lines(files.template) if files.template else config.templates
    width = 1  # the columns that the templates read
    if templates:
        width = Templates.parse(templates, files.template or "model.templates").width
    train = read_tagged(data.lines(files.train), files.train, width)
    if not templates:
        templates = window_templates(train.width)
    config = replace(config, templates=templates, tags=sorted(_tag_set(train)))

    dev = train  # without a dev set, the score is that of the training set
    if files.dev:
        dev = read_tagged(data.lines(files.dev), files.dev, train.width)
    test = None
    if files.test:
        test = read_tagged(data.lines(files.test), files.test, train.width)

    with run.device:  # every model names two languages, which a tagger leaves unknown
        model = ColumnTagger(config, TextConfig(LanguageConfig(), LanguageConfig()))
    run.stages.fit("tagger", model, train)  # `model.fit(train)`, unless that is cached
    part = "dev" if files.dev else "train"
    score = _results(model, dev, part).score
    test_results = _results(model, test, "test") if test else None
    return Trained(model, f"{part} accuracy", score, test_results)
