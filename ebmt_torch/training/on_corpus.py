"""Training by expected BLEU on the corpus itself (after He and Deng, 2012; Green et al., 2014).

A dev set can tune a few dozen weights. The corpus is large enough to train the *corrections* too, a
table of sparse weights for words in their contexts. It is cut into folds, and each is translated by
a system built from the rest. The corrections and the ranking weights learn from those n-best lists.

The *ranking weights*, `model.weights`, multiply the features of the candidates that the search
finds. `scored_lists` translates a set into lists with their features and BLEU statistics, and
`fit_corrections` does the learning. The whole is one *stage*, a step of training whose result is
cached under a *key* that is a hash of its inputs.
"""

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
    """Adds the component that holds the corrections, and makes the lists long enough for it."""
    configs = config.of_component | {Corrections.name: NoSettings()}
    candidates = max(config.candidates, _LEAST_CANDIDATES)
    return replace(config, components=list(configs), of_component=configs, candidates=candidates)


@torch.no_grad()
def train_on_corpus(
    model: Translator,
    corpus: Pairs,
    dev: Corpus,
    run: Run,
    fit: Callable[[Pairs], Translator],
    inputs: Any,
) -> None:
    """Trains the corrections and the ranking weights, and keeps them if BLEU on dev rises.

    `fit` builds this system from other pairs, and `inputs` stand for it in a stage's key.
    """
    (corrections,) = model.engine.having(Corrections)
    trained = nn.ModuleList([corrections, model.weights])

    def train() -> None:
        lists_before = scored_lists(model, dev)
        folds = []
        if lists_before and len(lists_before) >= run.tuning.min_sentences:
            folds = fold_lists(model, corpus, run, fit, inputs)
        if not lists_before or not folds:
            logger.warning("There are too few sentences to train on the corpus")
            return
        untrained = deepcopy(trained.state_dict())
        before = best_bleu(lists_before, model.weights(lists_before.features))
        fit_corrections(model, corrections, folds, lists_before, run)

        # Dev is translated again, as the search uses these weights too unless it has its own.
        lists_after = scored_lists(model, dev)
        if not lists_after:
            lists_after = lists_before
        after = best_bleu(lists_after, model.weights(lists_after.features))
        logger.info("Training on the corpus took tuning BLEU from %.2f to %.2f", before, after)
        if after <= before:
            logger.warning("Training on the corpus gained nothing on dev, and is undone")
            trained.load_state_dict(untrained)

    # Fine-tuning comes later, so a change of its settings must not change this stage's key.
    tuning = replace(run.tuning, epochs=0, learning_rate=0, parts=[])
    run.stages.run("corrections", trained, train, corpus, dev, (tuning, run.seed), inputs)
