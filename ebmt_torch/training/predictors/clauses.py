"""Training `model=clauses`, on columns, a treebank or a Chinese-English corpus.

Columns and a CoNLL-U treebank mark the relative clauses themselves. A parallel corpus does not, so
its clauses are *projected*: guessed from the word links to the English. The model has two taggers,
one for a user's words and parts of speech, and one for raw text in our own tokens.

Chinese puts a relative clause before its noun, and English after it. So in 我买的书 (I buy DE book)
and "the book that I bought", the word links cross, and that shows the clause.

`Labelled` has sentences of words with their parts of speech, and the `spans` of their clauses. A
`ClauseFinder` is one tagger, and `retokenize` moves the spans onto our own tokens. A `Run` has the
data, the device and the cache of training steps (`stages`). Each row for `ratio_results` is a
source, an output, a reference, and what it adds to the score's numerator and denominator.
"""

from collections.abc import Sequence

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


def _fit_on_parallel_corpus(model: ClauseTagger, run: Run) -> Labelled:
    """Trains the tagger of raw text on projected clauses, and gives those."""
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

    def fit() -> None:
        finder.fit(labelled, tokens, stages)

    stages.run("clause tagger", finder, fit, bitext, links, rows)
    return labelled


def _fit_finder(finder: ClauseFinder, labelled: Labelled, stages: Stages) -> None:
    stages.run("clause tagger", finder, lambda: finder.fit(labelled, (), stages), labelled)


def _fit_on_columns(model: ClauseTagger, lines: Sequence[str], path: str, run: Run) -> Labelled:
    """Trains both taggers on the lines of a column file or a treebank, and gives its clauses."""
    labelled, pos_column = read_labelled(lines, path)
    _require_clauses(labelled, path)
    model.pos_column.fill_(pos_column)
    _fit_finder(model.for_columns, labelled, run.stages)
    _fit_finder(model.for_raw_text, retokenize(labelled, model.language), run.stages)
    return labelled


def _results(finder: ClauseFinder, labelled: Labelled) -> Results:
    """Scores exact spans by F: twice the hits, over the predicted and the true spans together."""
    predictions = finder.find(labelled.sentences)
    rows = []
    for tokens, predicted, true in zip(
        labelled.sentences, predictions, labelled.spans, strict=True
    ):
        words = " ".join(word for word, _ in tokens)
        predicted_tags = " ".join(tags_of(predicted, len(tokens)))
        true_tags = " ".join(tags_of(true, len(tokens)))
        hits = len(set(predicted) & set(true))
        rows.append((words, predicted_tags, true_tags, 100 * 2 * hits, len(predicted) + len(true)))
    return ratio_results("span F", rows)


def _read_set(path: str | None, run: Run) -> Labelled | None:
    """Reads the dev or the test set, if there is one."""
    if not path:
        return None
    labelled, _ = read_labelled(run.data.lines(path), path)
    return labelled


def _must_be_parallel(path: str, run: Run) -> bool:
    """Says whether the name of the training data rules out a plain file of columns."""
    return bool(kind_of(path) or is_named(path) or run.data.config.train_target or names_many(path))


def train_clauses(config: ClauseConfig, run: Run) -> Trained:
    if not run.data.has("train"):
        raise EbmtError("model=clauses needs data.train: columns, CoNLL-U or a parallel corpus")
    files = run.data.config
    chinese = LanguageConfig("zh", files.src_tokenizer, files.script.replace("auto", "simplified"))
    with run.device:
        model = ClauseTagger(config, TextConfig(chinese, LanguageConfig()))
    prepare_encoders(model, run.seed)
    dev = _read_set(files.dev, run)
    test = _read_set(files.test, run)

    path = files.train or ""
    lines = [] if _must_be_parallel(path, run) else run.data.lines(path)
    if is_conllu(lines) or is_tagged_file(lines):
        train = _fit_on_columns(model, lines, path, run)
        finder = model.for_columns
    else:
        train = _fit_on_parallel_corpus(model, run)
        finder = model.for_raw_text  # the only one that is trained, so it needs our own tokens
        if dev:
            dev = retokenize(dev, model.language)
        if test:
            test = retokenize(test, model.language)

    metric = "dev span F" if dev else "train span F"
    score = _results(finder, dev if dev else train).score
    results = _results(finder, test) if test else None
    return Trained(model, metric, score, results)
