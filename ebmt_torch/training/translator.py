"""Training a translator: its foundation, then each component, then the weights."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.errors import EbmtError
from ebmt_torch.evaluation.metrics import corpus_bleu
from ebmt_torch.systems.config import TranslatorConfig
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.alignment import aligned_corpus, fit_links, fit_text
from ebmt_torch.training.finetuning import finetune, trainable_parts
from ebmt_torch.training.run import Run, Trained
from ebmt_torch.training.tuning import tune

logger = logging.getLogger(__name__)

_HELD_OUT_SHARE, _HELD_OUT_MOST = 0.05, 1000


def _fit_foundation(model: Translator, corpus: Corpus, run: Run) -> TrainingSet:
    foundation, stages = model.foundation, run.stages
    bitext = fit_text(foundation, model.text, corpus, stages)
    source, target = foundation.source_language, foundation.target_language
    links = fit_links(foundation.aligner, bitext, corpus, run.data, stages)
    aligned = aligned_corpus(bitext, links)

    def index() -> None:
        foundation.memory.fit(list(map(source.clean, corpus.sources)), corpus.targets, bitext.rows)
        foundation.examples.fit(aligned)
        foundation.lexicon.fit(aligned, len(source.vocabulary), len(target.vocabulary))

    tables = nn.ModuleList([foundation.memory, foundation.examples, foundation.lexicon])
    stages.derive(tables, index, bitext, links)
    kept, components = corpus.select(bitext.rows.tolist()), model.engine.components
    return TrainingSet(foundation, components, kept, bitext, aligned, run.data, stages, run.seed)


def _fitted(config: TranslatorConfig, text: TextConfig, corpus: Corpus, run: Run) -> Translator:
    """With all that is learned from the corpus: everything but the weights."""
    torch.manual_seed(run.seed)
    with run.device:
        model = Translator(config, text)
    foundation, components = model.foundation, model.engine.components.values()
    with torch.no_grad():
        training = _fit_foundation(model, corpus, run)
        for component in components:
            training.fit(component)
        if offered := [foundation.phrase(x) for each in components for x in each.vocabulary()]:
            foundation.target_language.extend(offered)
            for component in components:
                component.update(foundation)
    return model.eval()


def _tune(model: Translator, dev: Corpus, run: Run) -> None:
    tuning, parses = run.tuning, run.data.config.parses
    inputs: tuple[Any, ...] = (
        model,
        dev,
        Path(parses).expanduser() if parses else None,
    )  # dev's parses count too
    if tuning.rounds:
        rounds = replace(tuning, epochs=0, learning_rate=0, parts=[])  # so that the key lacks them
        weights = nn.ModuleDict(model.passes)
        run.stages.run("tuning", weights, lambda: tune(model, dev, rounds), *inputs, rounds)
    if tuning.epochs:
        parts = nn.ModuleDict({name: part for name, (part, _) in trainable_parts(model).items()})
        inputs += tuning, run.seed
        run.stages.run(
            "fine-tuning", parts, lambda: finetune(model, dev, tuning, run.seed), *inputs
        )


def train_translator(config: TranslatorConfig, run: Run) -> Trained:
    corpus, dev = run.data.required("train"), run.data.corpus("dev")
    text, rest = run.data.text_config(corpus), corpus
    if dev is None and run.tuning.epochs:
        raise EbmtError("tuning.epochs needs a dev set of its own; give one with data.dev=FILE")
    if dev is None:
        size = min(_HELD_OUT_MOST, int(_HELD_OUT_SHARE * len(set(corpus.sources))))
        if size < run.tuning.min_sentences:
            logger.warning("The corpus is too small to hold out a dev set; weights are not tuned")
            return Trained(_fitted(config, text, corpus, run), "dev BLEU (no dev set)", 0.0)
        logger.info("No dev set: tuning on %d held-out sentences, then adding them back", size)
        rest, dev = corpus.hold_out(size)
    model = _fitted(config, text, rest, run)
    _tune(model, dev, run)
    score = corpus_bleu(model.translate(dev.sources), dev.references, text.target)
    if rest is not corpus:
        tuned, model = nn.ModuleDict(model.passes), _fitted(config, text, corpus, run)
        nn.ModuleDict(model.passes).load_state_dict(tuned.state_dict())
    return Trained(model, "dev BLEU", score)
