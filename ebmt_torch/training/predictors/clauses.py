"""Training `model=clauses`, on columns, a treebank or a Chinese-English corpus."""

from ebmt_torch.catalogues.formats.documents import kind_of
from ebmt_torch.components.clauses.finder import ClauseConfig, ClauseFinder
from ebmt_torch.components.clauses.labels import (
    Labelled,
    is_tagged_file,
    projected_labels,
    read_labelled,
    retokenize,
    tag_words,
)
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.results import Results, ratio_results
from ebmt_torch.io.formats.columns import is_conllu
from ebmt_torch.io.formats.tagged import tags_of
from ebmt_torch.io.named import is_named
from ebmt_torch.io.paths import names_many
from ebmt_torch.models.pretrained.encoder import prepare_encoders
from ebmt_torch.ops.ragged import sample_rows
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.predictors.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.systems.predictors.clauses import ClauseTagger
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.training.alignment import fit_links, fit_text, kept_pairs
from ebmt_torch.training.run import Run, Trained


def _require_clauses(labelled: Labelled, name: str) -> None:
    if not any(labelled.spans):
        raise EbmtError(f"{name} has no Chinese relative clause to learn from")


def _clauses_from_corpus(model: ClauseTagger, run: Run) -> Labelled:
    corpus = run.data.training_pairs()
    stages = run.stages
    with run.device:
        aligner = TextAligner(TextAlignerConfig(), run.data.text_config(corpus))
    bitext = fit_text(aligner, aligner.text, corpus, stages)
    links = fit_links(aligner, bitext, corpus, run.data, stages)
    rows = sample_rows(bitext.source.rows, run.data.config.sample_words)
    lines = kept_pairs(corpus, bitext).sources.select(rows.cpu().numpy())
    tokens = [tag_words(bitext.source_language.tokenize(line)) for line in lines]
    labelled = projected_labels(tokens, links[rows])
    finder = model.for_raw_text
    _require_clauses(labelled, corpus.name)
    stages.run(
        "clause tagger", finder, lambda: finder.fit(labelled, tokens, stages), bitext, links, rows
    )
    return labelled


def _fit_finder(finder: ClauseFinder, labelled: Labelled, stages: Stages) -> None:
    stages.run("clause tagger", finder, lambda: finder.fit(labelled, (), stages), labelled)


def _results(finder: ClauseFinder, labelled: Labelled) -> Results:
    """F of exact spans is twice the hits, over the spans found and the spans wanted."""
    rows = []
    for tokens, found, truth in zip(
        labelled.sentences, finder.find(labelled.sentences), labelled.spans, strict=True
    ):
        words = " ".join(x for x, _ in tokens)
        (guess, right) = (" ".join(tags_of(x, len(tokens))) for x in (found, truth))
        rows.append((words, guess, right, 200 * len({*found} & {*truth}), len(found) + len(truth)))
    return ratio_results("span F", rows)


def train_clauses(config: ClauseConfig, run: Run) -> Trained:
    if not run.data.has("train"):
        raise EbmtError("model=clauses needs data.train: columns, CoNLL-U or a parallel corpus")
    files = run.data.config
    path = run.data.config.train or ""
    chinese = LanguageConfig("zh", files.src_tokenizer, files.script.replace("auto", "simplified"))
    with run.device:
        model = ClauseTagger(config, TextConfig(chinese, LanguageConfig()))
    prepare_encoders(model, run.seed)
    dev, test = (x and read_labelled(run.data.lines(x), x)[0] for x in (files.dev, files.test))
    lines = (
        []
        if kind_of(path) or is_named(path) or files.train_target or names_many(path)
        else run.data.lines(path)
    )
    has_columns = is_conllu(lines) or is_tagged_file(lines)
    if has_columns:
        scored, column = read_labelled(lines, path)
        _require_clauses(scored, path)
        model.pos_column.fill_(column)
        _fit_finder(model.for_columns, scored, run.stages)
        _fit_finder(model.for_raw_text, retokenize(scored, model.language), run.stages)
    else:
        scored = _clauses_from_corpus(model, run)
    if not has_columns:
        dev, test = (x and retokenize(x, model.language) for x in (dev, test))
    finder = model.for_columns if has_columns else model.for_raw_text
    metric = f"{'dev' if dev else 'train'} span F"
    score = _results(finder, dev or scored).score
    return Trained(model, metric, score, _results(finder, test) if test else None)
