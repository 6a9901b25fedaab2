"""The order in which a translation system's tables are trained."""

import logging

import torch

from ebmt_torch.models.aligned import AlignedCorpus
from ebmt_torch.models.aligner import Aligner
from ebmt_torch.models.collocations import CollocationModel
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.tables import RaggedTable
from ebmt_torch.systems.aligner import TextAligner, aligner_ids
from ebmt_torch.systems.hiero import HieroTranslator
from ebmt_torch.systems.hybrid import HybridTranslator
from ebmt_torch.systems.transducer import TransducerTranslator
from ebmt_torch.systems.translator import Translator
from ebmt_torch.systems.tree import TreeTranslator
from ebmt_torch.text.arpa import read_arpa
from ebmt_torch.text.bitext import Bitext
from ebmt_torch.text.corpus import Corpus, warn_skipped
from ebmt_torch.text.language import Language
from ebmt_torch.text.pharaoh import read_links
from ebmt_torch.text.vocabulary import UNK
from ebmt_torch.training.clauses import fit_clauses, projected_labels
from ebmt_torch.training.data import Data
from ebmt_torch.training.stages import Stages
from ebmt_torch.training.trees import fit_trees
from ebmt_torch.training.voice import fit_voice

logger = logging.getLogger(__name__)


def fit_text(model: Translator | TextAligner, corpus: Corpus, stages: Stages) -> Bitext:
    with model.source_language.stems.device:
        bitext = Bitext(model.text)
    stages.fit("tokens", bitext, corpus)
    model.source_language, model.target_language = bitext.source_language, bitext.target_language
    kept = set(bitext.rows.tolist())
    skipped = [line for row, line in enumerate(corpus.line_numbers) if row not in kept]
    reason = f"pairs with an empty side or over {model.text.max_length} tokens"
    warn_skipped(corpus.name, skipped, reason)
    wide = [n for n, texts in zip(corpus.line_numbers, corpus.references, strict=True) if texts[1:]]
    warn_skipped(corpus.name, wide, "further columns, as training takes one target a row")
    return bitext


def fit_aligner(aligner: Aligner, bitext: Bitext, stages: Stages) -> tuple[Ragged, ...]:
    """Returns the corpus as the aligner takes it."""
    inputs = (
        aligner_ids(aligner, bitext.source_language, bitext.source.rows),
        aligner_ids(aligner, bitext.target_language, bitext.target.rows),
        bitext.twins.rows,
    )
    stages.fit("aligner", aligner, *inputs)
    return inputs


def fit_collocations(
    model: CollocationModel, language: Language, ids: Ragged, stages: Stages
) -> None:
    words = language.without_punctuation(ids.filter(ids.values != UNK))
    stages.fit(f"{language.config.code} collocations", model, words, len(language.vocabulary))


def align(
    aligner: Aligner, bitext: Bitext, corpus: Corpus, data: Data, stages: Stages
) -> AlignedCorpus:
    with bitext.rows.device:
        links = RaggedTable()

    def link(aligner: Aligner, *rows: Ragged) -> None:
        links.store(aligner.align(*rows))

    if data.config.links:
        lines = [corpus.line_numbers[row] for row in bitext.rows.tolist()]
        links.store(read_links(data.config.links, bitext, lines))
    inputs = fit_aligner(aligner, bitext, stages)
    if not data.config.links:
        stages.run("links", links, link, aligner, *inputs)
    aligned = AlignedCorpus(bitext.source.rows, bitext.target.rows, links.rows)
    return aligned.tie_literals(bitext.twins.rows)


def _fit_language_models(model: Translator, text: Ragged, data: Data, stages: Stages) -> None:
    config, language, lms = model.config.lm, model.target_language, model.lms
    if data.config.arpa:
        lms.words.load_arpa(read_arpa(data.config.arpa, data.encoding), language.vocabulary)
    else:
        stages.fit("word lm", lms.words, text, config.order, len(language.vocabulary))
    if config.character_order and language.orthography.wide:
        spellings = language.spellings(len(language.vocabulary))
        lms.spellings.store(spellings)
        characters, size = text.substitute(spellings), int(spellings.values.max()) + 1
        stages.fit("character lm", lms.characters, characters, config.character_order, size)


@torch.no_grad()
def fit_tables(model: Translator, corpus: Corpus, data: Data, stages: Stages) -> None:
    """All that is counted or estimated from the corpus: everything but the log-linear weights."""
    monolingual = data.lines(data.config.monolingual)
    bitext = fit_text(model, corpus, stages)
    source, target = model.source_language, model.target_language
    model.memory.fit([source.clean(line) for line in corpus.sources], corpus.targets, bitext.rows)

    aligned = align(model.aligner, bitext, corpus, data, stages)
    model.examples.fit(aligned)
    model.lexicon.fit(aligned, len(source.vocabulary), len(target.vocabulary))
    voice = None
    if isinstance(model, HieroTranslator) and model.voice is not None:
        voice = fit_voice(model.voice, bitext, corpus, data, stages)
    stages.fit("rules", model.rules, aligned, model.lexicon, voice)
    if isinstance(model, TransducerTranslator) and model.clauses is not None:
        projected = projected_labels(bitext, corpus, aligned)
        fit_clauses(model.clauses, model, aligned, projected, data, stages)
    elif model.config.name == "transducer" and model.text.source.code != "zh":
        logger.warning("model=transducer finds clauses only in Chinese, so here it is model=hiero")
    if isinstance(model, TreeTranslator | HybridTranslator):
        fit_trees(model, corpus.select(bitext.rows.tolist()), aligned, data, stages)

    pieces = [p for line in monolingual for p in target.tokenize(line).split(model.text.max_length)]
    text = Ragged.cat([aligned.target, target.encode(pieces)])
    _fit_language_models(model, text, data, stages)
    for_source, for_target = model.uses_collocations()
    if for_source:
        fit_collocations(model.source_collocations, source, aligned.source, stages)
    if model.config.collocate_lexicon:
        stages.fit("collocate lexicon", model.collocate_lexicon, aligned, model.source_collocations)
    if for_target:
        fit_collocations(model.target_collocations, target, text, stages)
    if isinstance(model, HybridTranslator) and model.config.joint.epochs:
        sides = aligned.source, aligned.target
        origins = model.aligner.origins(*model.stems(*sides))[0]
        stages.fit("joint model", model.joint, *sides, origins)
