"""Drafts for the sentences of the corpus, each from a system that was built without it."""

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
    """A line of several sentences gets none, as the network will be given each on its own."""
    for start in range(0, len(sources), _LINES_PER_STEP):
        lines = sources[start : start + _LINES_PER_STEP]
        with model.engine.filling():
            cut = zip(lines, model.engine.segment(lines), strict=True)
            whole = {line: parts[0] for line, parts in cut if len(parts) == 1}
            lists = searched(model.engine, list(whole.values()), DRAFTS)[0] if whole else []
        drafts.lists.update(zip(whole, map(draft_list, lists), strict=True))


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
    """Those of the `dev` sources, and of each fold. `fit` and `inputs` are as in `fold_lists`.

    `wanted` limits the folds to some sources. It is for a run with no cache.
    """

    def of_fold(is_held: NDArray[np.bool_]) -> Drafts:
        drafts = Drafts()

        def translate() -> None:
            rest = corpus.select(~is_held)
            # A paraphrase of a stored source would teach that the drafts are always right.
            sources = corpus.select(is_held).unlike(rest).by_source().sources
            sources = [source for source in sources if wanted is None or source in wanted]
            if sources:
                _translate_into(drafts, fit(rest), sources)

        run.stages.run("drafts", drafts, translate, corpus, is_held, run.seed, inputs)
        return drafts

    own = Drafts()
    run.stages.run("drafts of dev", own, lambda: _translate_into(own, model, dev), dev, inputs)
    return [own, *map(of_fold, held_folds(model, corpus, run))]
