"""Training any system, from the command line or from Python."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from ebmt_torch.components.dependencies import of_kind
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.python_data import is_path, rows_of
from ebmt_torch.io.settings import checked, merged, nested
from ebmt_torch.models.pretrained.encoder import EncoderConfig
from ebmt_torch.ops.budget import within_budget
from ebmt_torch.ops.growth import filling
from ebmt_torch.systems.config import encoder_sections
from ebmt_torch.systems.registry import preset_config
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training.predictors.aligner import train_aligner
from ebmt_torch.training.predictors.clauses import train_clauses
from ebmt_torch.training.predictors.collocations import train_collocations
from ebmt_torch.training.predictors.tagger import train_tagger
from ebmt_torch.training.predictors.voice import train_voice
from ebmt_torch.training.run import Run, RunConfig, Trained
from ebmt_torch.training.translator import train_translator

logger = logging.getLogger(__name__)


# By `model.name`. Any other name is a translator's.
RECIPES: dict[str, Callable[[Any, Run], Trained]] = {
    "aligner": train_aligner,
    "collocations": train_collocations,
    "voice": train_voice,
    "clauses": train_clauses,
    "tagger": train_tagger,
}


def _warn_of_idle_encoder_keys(config: Any) -> None:
    """It is no error, as a sweep may switch the encoder on and off."""
    users = of_kind(EncoderConfig, [config]) + encoder_sections(getattr(config, "of_component", {}))
    idle = (x.encoder_settings() for x in users if not x.encoder)
    for key in sorted(set[str]().union(*idle) - {"encoder"}):
        logger.warning("%s has no effect without an encoder; give model.encoder", key)


def _card_facts(trained: Trained) -> dict[str, Any]:
    """The data and scores for a model card. That may be published, so a file has no folder."""
    data = {
        part: facts | {"name": os.path.basename(facts["name"])}
        for part, facts in trained.facts.items()
        if isinstance(facts, dict) and "name" in facts
    }
    scores: dict[str, Any] = {}
    if trained.has_score:
        scores[trained.metric] = round(float(trained.score), 2)
    if test := trained.test:
        scores[f"test {test.measure.title}"] = round(float(test.score), 2)
        if signature := getattr(test.measure, "signature", None):
            scores["signature"] = signature
    return {"data": data, "scores": scores}


def train_system(config: Any, run: Run) -> Trained:
    """The caller's random numbers go on afterwards as if this had not run."""
    _warn_of_idle_encoder_keys(config)
    if config.name in RECIPES and (run.data.config.folds or run.data.config.share < 1):
        raise EbmtError(f"data.folds and data.share are for translators, not model={config.name}")
    with (
        torch.random.fork_rng([run.device] * (run.device.type == "cuda")),
        # The networks choose their own precision. Autocast's copies of weights would last until
        # this outermost block ends, and so miss every step of their optimisers.
        torch.autocast(run.device.type, enabled=False, cache_enabled=False),
        within_budget(run.budget),
        filling(run.device, getattr(config, "fill_gpu", True)),
    ):
        trained = RECIPES.get(config.name, train_translator)(config, run)
    if trained.test:
        logger.info("test %s: %.2f", trained.test.measure.title, trained.test.score)
    run.stages.trim()
    trained.model.eval()
    vars(trained.model)["training_facts"] = _card_facts(trained)
    return trained


@contextmanager
def _saved(network: tuple[Any, Any]) -> Iterator[str]:
    """The folder of a copy, so that training changes neither its weights nor its device."""
    parts = network if isinstance(network, tuple | list) else ()
    if len(parts) != 2 or not all(hasattr(x, "save_pretrained") for x in parts):
        raise EbmtError("network= is a pair of a Hugging Face model and its tokeniser")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for part in network:
            part.save_pretrained(folder)
        yield folder


def train(
    data: Any,
    model: str = "hybrid",
    dev: Any = None,
    src: str | None = None,
    tgt: str | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    device: str | torch.device = "auto",
    network: tuple[Any, Any] | None = None,
) -> Any:
    """Train as `ebmt train` does, and return the system.

    `data` and `dev` are pairs, dict rows, a `datasets.Dataset` or paths. `settings` has the
    command's keys, as in {"model.search.beam": 5, "tuning.rounds": 1}. `network` is a loaded
    Hugging Face model and its tokeniser, of which the system keeps a copy.
    """
    if not isinstance(settings, Mapping | None):
        raise EbmtError('settings is a dict, as in {"model.search.beam": 5}')
    if network is not None:
        with _saved(network) as folder:
            own = {"model": {"network": folder, "network_stored": True}}
            settings = merged(nested(settings or {}), own)
            return train(data, model, dev, src, tgt, settings=settings, device=device)
    changes = nested(settings or {})
    if not isinstance(of_model := changes.pop("model", {}), Mapping):
        raise EbmtError("choose the model with model=, not in settings")
    config = preset_config(model, of_model)
    parts = {"train": data, "dev": dev}
    files = {part: os.fspath(value) for part, value in parts.items() if is_path(value)}
    languages = {side: code for side, code in (("src", src), ("tgt", tgt)) if code}
    options = checked(
        RunConfig, merged({"device": str(device)}, merged(changes, {"data": files | languages}))
    )
    run = Run.of(options)
    given = dict[str, Corpus | Pairs]()
    with within_budget(run.budget):
        for part, value in parts.items():
            if value is not None and part not in files:
                rows = rows_of(value, f"the {part} set", options.data.layout, options.encoding)
                given[part] = Pairs.of(rows) if part == "train" else Corpus.of(rows)
    trained = train_system(config, replace(run, data=replace(run.data, given=given)))
    logger.info("%s", trained.verdict)
    return trained.model
