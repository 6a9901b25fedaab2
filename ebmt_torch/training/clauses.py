"""Training the taggers, and the transducers that translate clauses."""

import logging
from dataclasses import replace

import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.aligned import AlignedCorpus
from ebmt_torch.ops.hashing import unpacked_lists
from ebmt_torch.systems.clause_feature import ClauseFeature
from ebmt_torch.systems.clause_finder import ClauseFinder
from ebmt_torch.systems.registry import build
from ebmt_torch.systems.tagger import ColumnTagger, TaggerConfig, window_templates
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.bitext import Bitext, TextConfig
from ebmt_torch.text.clause_labels import Labelled, project, read_labelled, retokenize, tag_words
from ebmt_torch.text.clause_marks import DE
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.language import LanguageConfig
from ebmt_torch.text.tagged import read_tagged, span_scores
from ebmt_torch.text.templates import Templates
from ebmt_torch.training.data import Data
from ebmt_torch.training.stages import Stages

logger = logging.getLogger(__name__)


def train_tagger(
    config: TaggerConfig, data: Data, stages: Stages, device: torch.device
) -> tuple[ColumnTagger, float]:
    """Also the share of right tags on the dev file or, without one, on the training file."""
    files = data.config
    if not files.train:
        raise EbmtError("model=tagger needs data.train: a column file whose last column is the tag")
    lines = data.lines(files.template) if files.template else config.templates
    width = Templates.parse(lines, files.template or "model.templates").width if lines else 1
    train = dev = read_tagged(data.lines(files.train), files.train, width)
    tags = sorted({tag for row in train.tags for tag in row})
    config = replace(config, templates=lines or window_templates(train.width), tags=tags)
    if files.dev:
        dev = read_tagged(data.lines(files.dev), files.dev, train.width, tags)
    model = build(config, TextConfig(LanguageConfig(), LanguageConfig()), device)
    assert isinstance(model, ColumnTagger)
    stages.fit("tagger", model, train)
    pairs = zip(model.tag(dev.tables), dev.tags, strict=True)
    right = [a == b for row in pairs for a, b in zip(*row, strict=True)]
    return model, 100 * sum(right) / len(right)


def projected_labels(bitext: Bitext, corpus: Corpus, aligned: AlignedCorpus) -> Labelled:
    lines = corpus.select(bitext.rows.tolist()).sources
    sentences = [tag_words(bitext.source_language.tokenize(line)) for line in lines]
    spans = list(map(project, sentences, unpacked_lists(aligned.links)))
    logger.info("Clauses projected from the translations: %d", sum(map(len, spans)))
    return Labelled(sentences, spans)


def balanced(projected: Labelled) -> Labelled:
    """Projection misses most clauses, so only a sample of the sentences without one is kept."""
    others = [
        n
        for n, row in enumerate(projected.sentences)
        if not projected.spans[n] and any(w == DE for w, _ in row)
    ]
    rows = [number for number, spans in enumerate(projected.spans) if spans]
    rows += others[:: max(1, len(others) // max(len(rows), 1))]
    return Labelled([projected.sentences[n] for n in rows], [projected.spans[n] for n in rows])


def f_score(finder: ClauseFinder, labelled: Labelled) -> float:
    return span_scores(finder.find(labelled.sentences), labelled.spans)[2]


def fit_clauses(
    feature: ClauseFeature,
    model: Translator,
    aligned: AlignedCorpus,
    projected: Labelled,
    data: Data,
    stages: Stages,
) -> None:
    labelled, all_text, config = balanced(projected), projected.sentences, feature.config
    if path := data.config.clauses:
        labelled = retokenize(read_labelled(data.lines(path), path)[0], model.source_language)
        all_text = labelled.sentences + all_text
    stages.fit("clause tagger", feature.finder, labelled, all_text)
    feature.joint.fit(aligned, feature.locate(projected.sentences, certain=True)[0])
    if config.parts != "hiero":
        sides = aligned.source, aligned.target
        stems = model.stems(*sides)
        aligner = model.aligner if config.gains == "posterior" else None
        stages.fit("transducers", feature.words, *sides, config.longest, aligner, *stems)
