"""Training `model=tagger`, on a CRF++ column file."""

from dataclasses import replace

from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.results import Results, ratio_results
from ebmt_torch.io.formats.tagged import Tagged, read_tagged
from ebmt_torch.io.formats.templates import Templates
from ebmt_torch.systems.predictors.tagger import ColumnTagger, TaggerConfig, window_templates
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.training.run import Run, Trained


def _results(model: ColumnTagger, tagged: Tagged) -> Results:
    rows = []
    for table, guess, truth in zip(
        tagged.tables, model.tag(tagged.tables), tagged.tags, strict=True
    ):
        right = sum(a == b for a, b in zip(guess, truth, strict=True))
        words = " ".join(row[0] for row in table)
        rows.append((words, " ".join(guess), " ".join(truth), 100 * right, len(truth)))
    return ratio_results("accuracy", rows)


def train_tagger(config: TaggerConfig, run: Run) -> Trained:
    data, files = run.data, run.data.config
    if not files.train or data.given:
        raise EbmtError("model=tagger needs data.train: a column file whose last column is the tag")
    lines = data.lines(files.template) if files.template else config.templates
    width = Templates.parse(lines, files.template or "model.templates").width if lines else 1
    train = dev = read_tagged(data.lines(files.train), files.train, width)
    tags = sorted({tag for row in train.tags for tag in row})
    config = replace(config, templates=lines or window_templates(train.width), tags=tags)
    if files.dev:
        dev = read_tagged(data.lines(files.dev), files.dev, train.width, tags)
    test = files.test and read_tagged(data.lines(files.test), files.test, train.width, tags)
    with run.device:
        model = ColumnTagger(config, TextConfig(LanguageConfig(), LanguageConfig()))
    run.stages.fit("tagger", model, train)
    metric, score = f"{'dev' if files.dev else 'train'} accuracy", _results(model, dev).score
    return Trained(model, metric, score, _results(model, test) if test else None)
