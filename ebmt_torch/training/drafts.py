"""Drafts for the sentences of the corpus, each from a system that was built without it.

A *draft* is a translation from our own search, for a network to learn from. A system would find its
own training sentences among its examples, and translate them perfectly. So the corpus is cut into
*folds*, and each is translated by a system that is built from the rest.

`Drafts` is a module that maps each source line to the search's best few translations. Making one is
a cached *stage*: `run.stages.run(name, result, action, *inputs)` calls `action` to fill in
`result`, unless the cache has it under a *key* that is a hash of the inputs.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ebmt_torch.components.drafts import DRAFTS, Drafts, draft_list
from ebmt_torch.systems.sentences import searched
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training.folds import held_folds
from ebmt_torch.training.run import Run

_LINES_PER_STEP = 16_384  # that are held as Python objects at once


def _translate_into(drafts: Drafts, model: Translator, sources: Sequence[str]) -> None:
    """Adds the model's drafts of these sources.

    A line of several sentences gets none, as the network will be given each on its own.
    """
    for start in range(0, len(sources), _LINES_PER_STEP):
        lines = sources[start : start + _LINES_PER_STEP]
        with model.engine.sized_for_gpu():
            sentence_of_line = {}
            for line, sentences in zip(lines, model.engine.segment(lines), strict=True):
                if len(sentences) == 1:
                    sentence_of_line[line] = sentences[0]
            if not sentence_of_line:
                continue
            lists, _ = searched(model.engine, list(sentence_of_line.values()), DRAFTS)
        for line, translations in zip(sentence_of_line, lists, strict=True):
            drafts.lists[line] = draft_list(translations)


@torch.no_grad()
def fold_drafts(
    model: Translator,
    corpus: Pairs,
    dev: Sequence[str],
    run: Run,
    fit: Callable[[Pairs], Translator],
    inputs: Any,
    wanted: Collection[str] | None = None,
) -> list[Drafts]:
    """Gives the drafts of the `dev` sources, and then those of each fold.

    `fit` builds this system from other pairs, and `inputs` stand for it in a stage's key.
    `wanted` limits the folds to some sources. The key lacks it, so use it only without a cache.
    """

    def drafts_of_fold(is_held: NDArray[np.bool_]) -> Drafts:
        drafts = Drafts()

        def translate() -> None:
            rest = corpus.select(~is_held)
            # Sources that share a target with the rest are left out. The system would have their
            # very translation stored, and the network would learn that drafts are always right.
            held = corpus.select(is_held).unlike(rest)
            sources = held.by_source().sources
            if wanted is not None:
                sources = [source for source in sources if source in wanted]
            if sources:
                _translate_into(drafts, fit(rest), sources)

        run.stages.run("drafts", drafts, translate, corpus, is_held, run.seed, inputs)
        return drafts

    dev_drafts = Drafts()

    def translate_dev() -> None:
        _translate_into(dev_drafts, model, dev)

    run.stages.run("drafts of dev", dev_drafts, translate_dev, dev, inputs)
    of_folds = [drafts_of_fold(is_held) for is_held in held_folds(model, corpus, run)]
    return [dev_drafts, *of_folds]
