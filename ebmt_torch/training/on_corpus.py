"""Training by expected BLEU on the corpus itself (after He and Deng, 2012; Green et al., 2014)."""

import logging
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ebmt_torch.components.component import NoSettings
from ebmt_torch.components.corrections.component import Corrections
from ebmt_torch.systems.config import TranslatorConfig
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training.corrections import best_bleu, fit_corrections
from ebmt_torch.training.folds import fold_lists, scored_lists
from ebmt_torch.training.run import Run

logger = logging.getLogger(__name__)

_LEAST_CANDIDATES = 50  # shorter lists leave the sparse weights too little to choose from


def with_corrections(config: TranslatorConfig) -> TranslatorConfig:
    own = config.of_component | {Corrections.name: NoSettings()}
    candidates = max(config.candidates, _LEAST_CANDIDATES)
    return replace(config, components=list(own), of_component=own, candidates=candidates)


@torch.no_grad()
def train_on_corpus(
    model: Translator,
    corpus: Pairs,
    dev: Corpus,
    run: Run,
    fit: Callable[[Pairs], Translator],
    inputs: Any,
) -> None:
    """`fit` and `inputs` are those of `fold_lists`."""
    (corrections,) = model.engine.having(Corrections)
    trained = nn.ModuleList([corrections, model.weights])

    def train() -> None:
        before = scored_lists(model, dev)
        enough = before and len(before) >= run.tuning.min_sentences
        if not (before and enough and (folds := fold_lists(model, corpus, run, fit, inputs))):
            logger.warning("There are too few sentences to train on the corpus")
            return
        untrained = deepcopy(trained.state_dict())
        plain = best_bleu(before, model.weights(before.features))
        fit_corrections(model, corrections, folds, before, run)
        # With one pass, the new weights also change what the search finds.
        after = scored_lists(model, dev) or before
        bleu = best_bleu(after, model.weights(after.features))
        logger.info("Training on the corpus took tuning BLEU from %.2f to %.2f", plain, bleu)
        if bleu <= plain:
            logger.warning("Training on the corpus gained nothing on dev, and is undone")
            trained.load_state_dict(untrained)

    settings = replace(run.tuning, epochs=0, learning_rate=0, parts=[]), run.seed
    run.stages.run("corrections", trained, train, corpus, dev, settings, inputs)
