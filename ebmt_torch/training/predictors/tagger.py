"""Training `model=tagger`, on a CRF++ column file."""

import logging
from dataclasses import replace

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


def _results(model: ColumnTagger, tagged: Tagged, part: str) -> Results:
    """A tag that training never saw is an error like any other."""
    rows = []
    guesses = model.tag(tagged.tables)
    for table, guess, truth in zip(tagged.tables, guesses, tagged.tags, strict=True):
        right = sum(a == b for a, b in zip(guess, truth, strict=True))
        words = " ".join(row[0] for row in table)
        rows.append((words, " ".join(guess), " ".join(truth), 100 * right, len(truth)))
    if unseen := {tag for row in tagged.tags for tag in row} - set(model.config.tags):
        names = ", ".join(sorted(unseen)[:_MOST_NAMED])
        logger.warning("The %s set has tags that training lacks, which are errors: %s", part, names)
    if all(map(is_chunk_tag, model.config.tags)):
        found = [chunks_of(tags) for tags in guesses]
        wanted = [chunks_of(tags) for tags in tagged.tags]
        scores = span_scores(found, wanted)
        logger.info("%s chunks: precision %.2f, recall %.2f, F %.2f", part, *scores)
    return ratio_results("accuracy", rows)


def train_tagger(config: TaggerConfig, run: Run) -> Trained:
    data = run.data
    files = run.data.config
    if not files.train or data.given:
        raise EbmtError("model=tagger needs data.train: a column file whose last column is the tag")
    lines = data.lines(files.template) if files.template else config.templates
    width = Templates.parse(lines, files.template or "model.templates").width if lines else 1
    train = dev = read_tagged(data.lines(files.train), files.train, width)
    tags = sorted({tag for row in train.tags for tag in row})
    config = replace(config, templates=lines or window_templates(train.width), tags=tags)
    if files.dev:
        dev = read_tagged(data.lines(files.dev), files.dev, train.width)
    test = files.test and read_tagged(data.lines(files.test), files.test, train.width)
    with run.device:
        model = ColumnTagger(config, TextConfig(LanguageConfig(), LanguageConfig()))
    run.stages.fit("tagger", model, train)
    part = "dev" if files.dev else "train"
    score = _results(model, dev, part).score
    test_results = _results(model, test, "test") if test else None
    return Trained(model, f"{part} accuracy", score, test_results)
