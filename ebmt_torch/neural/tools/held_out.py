"""Drafts for a user's own trainer.

A draft is our system's translation of a source, which a network can learn to improve on. But the
system would simply look a stored source up. So its *memory*, the stored sentence pairs, is cut into
folds, and each fold is translated by a system that was built from the others.
"""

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

    >>> import ebmt_torch
    >>> pairs = [("I have cats", "Ich habe Katzen"), ("I have milk", "Ich habe Milch")]
    >>> pairs += [("We need cats", "Wir brauchen Katzen"), ("We need milk", "Wir brauchen Milch")]
    >>> model = ebmt_torch.train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> drafts = held_out_drafts(model, ["I have milk"])
    >>> best_text, best_score = drafts["I have milk"][0]
    """
    memory = model.foundation.memory
    pairs = Pairs.of(rows_of(memory.pairs(0), "the memory", DataConfig().layout, None))
    run = Run.of(RunConfig(cache=False, device=str(model.device)))
    gpus = [model.device] if model.device.type == "cuda" else []
    with torch.random.fork_rng(gpus):  # the caller's random numbers go on as if this had not run
        folds = fold_drafts(model, pairs, [], run, rebuilder(model, run), None, sources)
    return merged_drafts(folds)
