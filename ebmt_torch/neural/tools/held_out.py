"""Drafts for a user's own trainer."""

from collections.abc import Collection

import torch

from ebmt_torch.components.drafts import DraftList, merged_drafts
from ebmt_torch.io.data import DataConfig
from ebmt_torch.io.python_data import rows_of
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training.drafts import fold_drafts
from ebmt_torch.training.run import Run, RunConfig
from ebmt_torch.training.translator import rebuilder


def held_out_drafts(
    model: Translator, sources: Collection[str] | None = None
) -> dict[str, DraftList]:
    """For each stored source: the n-best list, with scores, of a system that was built without it.

    It builds the system again four times, and translates the memory once, or only these `sources`.
    """
    pairs = Pairs.of(
        rows_of(model.foundation.memory.pairs(0), "the memory", DataConfig().layout, None)
    )
    run = Run.of(RunConfig(cache=False, device=str(model.device)))
    with torch.random.fork_rng([model.device] * (model.device.type == "cuda")):
        folds = fold_drafts(model, pairs, [], run, rebuilder(model, run), None, sources)
    return merged_drafts(folds)
