"""Training any system, from the command line or from Python.

`train` turns its Python arguments into a model's config and a `Run`, as the command line does with
its keys. Both then call `train_system`, which picks the function that trains that kind of model.

A `Run` has the data, the device, the tuning settings and the cache of training steps (`stages`). A
*recipe* is a function that takes a config and a run, and gives a `Trained`: the model with its dev
score and test results. `model` names a *preset*, a file of settings such as "hybrid" or "word".
"""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.python_data import is_path, rows_of
from ebmt_torch.io.settings import checked, merged, nested
from ebmt_torch.models.pretrained.encoder import EncoderConfig
from ebmt_torch.ops.budget import within_budget
from ebmt_torch.ops.growth import sized_for_gpu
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
    """Warns of settings for an encoder where none is named.

    It is no error, as a sweep may switch the encoder on and off.
    """
    sections = encoder_sections(getattr(config, "of_component", {}))
    if isinstance(config, EncoderConfig):
        sections.append(config)
    idle_keys: set[str] = set()
    for section in sections:
        if not section.encoder:
            idle_keys.update(section.encoder_settings())  # those that are not at their defaults
    for key in sorted(idle_keys - {"encoder"}):
        logger.warning("%s has no effect without an encoder; give model.encoder", key)


def _card_facts(trained: Trained) -> dict[str, Any]:
    """Gives the data and the scores for a model card."""
    data = {}
    for part, facts in trained.facts.items():
        if isinstance(facts, dict) and "name" in facts:
            # A card may be published, so it names a file without its folder.
            data[part] = facts | {"name": os.path.basename(facts["name"])}
    scores: dict[str, Any] = {}
    if trained.has_score:
        scores[trained.metric] = round(float(trained.score), 2)
    test = trained.test
    if test:
        scores[f"test {test.measure.title}"] = round(float(test.score), 2)
        signature = getattr(test.measure, "signature", None)
        if signature:
            scores["signature"] = signature
    return {"data": data, "scores": scores}


def train_system(config: Any, run: Run) -> Trained:
    """Trains any model. The caller's random numbers go on afterwards as if this had not run."""
    _warn_of_idle_encoder_keys(config)
    if config.name in RECIPES and (run.data.config.folds or run.data.config.share < 1):
        raise EbmtError(f"data.folds and data.share are for translators, not model={config.name}")
    recipe = RECIPES.get(config.name, train_translator)
    gpus = [run.device] if run.device.type == "cuda" else []
    with (
        torch.random.fork_rng(gpus),
        # The networks choose their own precision. Autocast's copies of weights would last until
        # this outermost block ends, and so miss every step of their optimisers.
        torch.autocast(run.device.type, enabled=False, cache_enabled=False),
        within_budget(run.budget),
        sized_for_gpu(run.device, getattr(config, "fill_gpu", True)),  # batches grow to fill a GPU
    ):
        trained = recipe(config, run)
    if trained.test:
        logger.info("test %s: %.2f", trained.test.measure.title, trained.test.score)
    run.stages.trim()
    trained.model.eval()
    vars(trained.model)["training_facts"] = _card_facts(trained)  # `save` reads them
    return trained


@contextmanager
def _saved(network: tuple[Any, Any]) -> Iterator[str]:
    """Saves a network and its tokeniser in a temporary folder, and yields that.

    Training loads this copy, and so changes neither the weights nor the device of the caller's.
    """
    is_pair = isinstance(network, tuple | list) and len(network) == 2
    if not is_pair or not all(hasattr(part, "save_pretrained") for part in network):
        raise EbmtError("network= is a pair of a Hugging Face model and its tokeniser")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for part in network:
            part.save_pretrained(folder)
        yield folder


def _run_on(
    sets: Mapping[str, Any],
    languages: Mapping[str, str | None],
    settings: Mapping[str, Any],
    device: str | torch.device,
) -> Run:
    """Sets up a run. `sets` has the "train" and the "dev" set, each a path, Python data or None."""
    files = {part: os.fspath(value) for part, value in sets.items() if is_path(value)}
    known_languages = {side: code for side, code in languages.items() if code}
    settings = merged(settings, {"data": files | known_languages})
    settings = merged({"device": str(device)}, settings)
    config = checked(RunConfig, settings)
    run = Run.of(config)

    given: dict[str, Corpus | Pairs] = {}
    with within_budget(run.budget):
        for part, value in sets.items():
            if value is not None and part not in files:
                rows = rows_of(value, f"the {part} set", config.data.layout, config.encoding)
                given[part] = Pairs.of(rows) if part == "train" else Corpus.of(rows)
    return replace(run, data=replace(run.data, given=given))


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
    """Trains as `ebmt train` does, and returns the system.

    `data` and `dev` are pairs, dict rows, a `datasets.Dataset` or paths. `settings` has the
    command's keys, as in {"model.search.beam": 5, "tuning.rounds": 1}. `network` is a loaded
    Hugging Face model and its tokeniser, of which the system keeps a copy.

    >>> pairs = [("I have 2 cats", "Ich habe 2 Katzen"), ("We need milk", "Wir brauchen Milch")]
    >>> model = train(pairs, "word", src="en", tgt="de", settings={"cache": False})
    >>> model.translate(["I have 30 cats"])
    ['Ich habe 30 Katzen']
    """
    if not isinstance(settings, Mapping | None):
        raise EbmtError('settings is a dict, as in {"model.search.beam": 5}')
    if network is not None:
        with _saved(network) as folder:
            with_network = {"model": {"network": folder, "network_stored": True}}
            settings = merged(nested(settings or {}), with_network)
            return train(data, model, dev, src, tgt, settings=settings, device=device)
    run_settings = nested(settings or {})
    model_changes = run_settings.pop("model", {})
    if not isinstance(model_changes, Mapping):
        raise EbmtError("choose the model with model=, not in settings")
    config = preset_config(model, model_changes)
    run = _run_on({"train": data, "dev": dev}, {"src": src, "tgt": tgt}, run_settings, device)
    trained = train_system(config, run)
    logger.info("%s", trained.verdict)
    return trained.model
