"""Training the models that predict alone. Each reads its own kind of data."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import torch

from ebmt_torch.components.clauses.finder import ClauseConfig, ClauseFinder
from ebmt_torch.components.clauses.labels import (
    Labelled,
    is_tagged_file,
    projected_labels,
    read_labelled,
    retokenize,
    tag_words,
)
from ebmt_torch.components.collocations.component import fit_collocations
from ebmt_torch.components.voice.tagger import VoiceConfig, VoiceTagger, voice_labels
from ebmt_torch.components.voice.training import (
    VoiceLabels,
    accuracy,
    cross_validate,
    fit_classifier,
    parse_ahead,
    weak_labels,
)
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import each_line
from ebmt_torch.io.formats.columns import is_conllu
from ebmt_torch.io.formats.documents import kind_of
from ebmt_torch.io.formats.tagged import read_tagged, span_scores
from ebmt_torch.io.formats.templates import Templates
from ebmt_torch.io.paths import names_many
from ebmt_torch.models.pretrained.encoder import prepare_encoders
from ebmt_torch.ops.ragged import buckets, sample_rows
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.predictors.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.systems.predictors.clauses import ClauseTagger
from ebmt_torch.systems.predictors.collocations import CollocationFinder, CollocationFinderConfig
from ebmt_torch.systems.predictors.tagger import ColumnTagger, TaggerConfig, window_templates
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.guessing import guess_language
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.text.language_codes import is_chinese
from ebmt_torch.text.learner import learn_text
from ebmt_torch.text.pairs import TextSpool
from ebmt_torch.training.alignment import (
    aligner_inputs,
    fit_aligner,
    fit_links,
    fit_text,
    kept_pairs,
)
from ebmt_torch.training.run import Run, Trained

_SCORED_SENTENCES, _CELLS_PER_BATCH = 2000, 1 << 19


def _require_train(run: Run, message: str) -> None:
    if not run.data.has("train"):
        raise EbmtError(message)


def _aligner(config: TextAlignerConfig, run: Run) -> Trained:
    corpus = run.data.training_pairs()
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
    return Trained(model, "train log-likelihood per word", total / int(lengths.sum()))


def _collocations(config: CollocationFinderConfig, run: Run) -> Trained:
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


def _labels_in(corpus: Corpus) -> VoiceLabels:
    cells = map(list, zip(corpus.sources, corpus.targets, strict=True))
    return voice_labels(zip(corpus.line_numbers, cells, strict=True), corpus.name)


def _voice(config: VoiceConfig, run: Run) -> Trained:
    _require_train(run, "model=voice needs data.train: labelled sentences, or a parallel corpus")
    data, stages = run.data, run.stages
    with run.device:
        model = VoiceTagger(config, TextConfig(LanguageConfig("ja"), LanguageConfig("zh")))
    prepare_encoders(model, run.seed)
    if data.config.parses:
        model.use_parses(data.config.parses, data.encoding)
    corpus = data.required("train")
    is_parallel = is_chinese(guess_language(corpus.targets))
    labelled = weak_labels(model, corpus, stages) if is_parallel else _labels_in(corpus)
    if data.has("dev"):
        dev = _labels_in(data.required("dev"))
        fit_classifier(model, labelled, stages)
        return Trained(model, "dev accuracy", accuracy(model, dev))
    parse_ahead(model, [text for text, _ in labelled], stages)
    score = cross_validate(model, labelled, stages)
    fit_classifier(model, labelled, stages)
    return Trained(model, "cross-validated accuracy" + " on guessed labels" * is_parallel, score)


def _tagger(config: TaggerConfig, run: Run) -> Trained:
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
    with run.device:
        model = ColumnTagger(config, TextConfig(LanguageConfig(), LanguageConfig()))
    run.stages.fit("tagger", model, train)
    pairs = zip(model.tag(dev.tables), dev.tags, strict=True)
    right = [a == b for row in pairs for a, b in zip(*row, strict=True)]
    return Trained(
        model, f"{'dev' if files.dev else 'train'} accuracy", 100 * sum(right) / len(right)
    )


def _require_clauses(labelled: Labelled, name: str) -> None:
    if not any(labelled.spans):
        raise EbmtError(f"{name} has no Chinese relative clause to learn from")


def _clauses_from_corpus(model: ClauseTagger, run: Run) -> Labelled:
    corpus, stages = run.data.training_pairs(), run.stages
    with run.device:
        aligner = TextAligner(TextAlignerConfig(), run.data.text_config(corpus))
    bitext = fit_text(aligner, aligner.text, corpus, stages)
    links = fit_links(aligner, bitext, corpus, run.data, stages)
    rows = sample_rows(bitext.source.rows, run.data.config.sample_words)
    lines = kept_pairs(corpus, bitext).sources.select(rows.cpu().numpy())
    tokens = [tag_words(bitext.source_language.tokenize(line)) for line in lines]
    labelled, finder = (
        projected_labels(tokens, links[rows]),
        model.for_raw_text,
    )
    _require_clauses(labelled, corpus.name)
    stages.run(
        "clause tagger", finder, lambda: finder.fit(labelled, tokens, stages), bitext, links, rows
    )
    return labelled


def _fit_finder(finder: ClauseFinder, labelled: Labelled, stages: Stages) -> None:
    stages.run("clause tagger", finder, lambda: finder.fit(labelled, (), stages), labelled)


def _clauses(config: ClauseConfig, run: Run) -> Trained:
    _require_train(run, "model=clauses needs data.train: columns, CoNLL-U or a parallel corpus")
    files, path = run.data.config, run.data.config.train or ""
    chinese = LanguageConfig("zh", files.src_tokenizer, files.script.replace("auto", "simplified"))
    with run.device:
        model = ClauseTagger(config, TextConfig(chinese, LanguageConfig()))
    prepare_encoders(model, run.seed)
    lines = [] if kind_of(path) or files.train_target or names_many(path) else run.data.lines(path)
    has_columns = is_conllu(lines) or is_tagged_file(lines)
    if has_columns:
        scored, column = read_labelled(lines, path)
        _require_clauses(scored, path)
        model.pos_column.fill_(column)
        _fit_finder(model.for_columns, scored, run.stages)
        _fit_finder(model.for_raw_text, retokenize(scored, model.language), run.stages)
    else:
        scored = _clauses_from_corpus(model, run)
    if files.dev:
        dev = read_labelled(run.data.lines(files.dev), files.dev)[0]
        scored = dev if has_columns else retokenize(dev, model.language)
    found = (model.for_columns if has_columns else model.for_raw_text).find(scored.sentences)
    metric = f"{'dev' if files.dev else 'train'} span F"
    return Trained(model, metric, span_scores(found, scored.spans)[2])


RECIPES: dict[str, Callable[[Any, Run], Trained]] = {
    "aligner": _aligner,
    "collocations": _collocations,
    "voice": _voice,
    "clauses": _clauses,
    "tagger": _tagger,
}
