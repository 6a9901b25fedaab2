"""`ebmt predict`: run a model that does not translate, such as that of voice or of clauses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ebmt_torch.checkpoint.folder import load
from ebmt_torch.cli.console import write_lines
from ebmt_torch.cli.options import StreamOptions
from ebmt_torch.components.voice.frames import read_frames
from ebmt_torch.components.voice.tagger import VoiceTagger
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.files import read_lines
from ebmt_torch.systems.registry import Predictor, model_config
from ebmt_torch.systems.shipped import require_shipped, shipped_model
from ebmt_torch.systems.translator import Translator


@dataclass
class PredictOptions(StreamOptions):
    """The keys of `ebmt predict`: a `checkpoint`, or the `model` that ships with the package."""

    checkpoint: str = ""  # the folder of a trained model; not needed with `model`
    model: Any = None  # `voice` or `clauses`
    every_predicate: bool = False  # give the voice of every predicate, and not just the main one

    def __post_init__(self) -> None:
        if bool(self.checkpoint) == bool(self.model):
            raise EbmtError("give either checkpoint=FOLDER, or model=voice or model=clauses")


def _open(config: PredictOptions) -> Predictor:
    if config.model:
        require_shipped(config.model["name"])
        return shipped_model(model_config(config.model), config.device)
    model = load(config.checkpoint, config.device)
    if isinstance(model, Translator):
        raise EbmtError(f"{config.checkpoint} holds a translation model; use `ebmt translate`")
    return model


def _every_predicate(model: Predictor, lines: Sequence[str]) -> list[str]:
    """For each sentence, a line with all its predicates and their voices."""
    if not isinstance(model, VoiceTagger):
        raise EbmtError(f"every_predicate is for the voice model, not for {model.config.name}")
    parsed = read_frames(lines, "the input")  # None unless the input is CoNLL-U or KNP
    texts = lines if parsed is None else [text for text, _ in parsed]
    outputs = []
    for predicates in model.predicates(texts):
        cells = [f"{predicate.text} {predicate.voice}" for predicate in predicates]
        outputs.append("\t".join(cells))
    return outputs


def run(config: PredictOptions) -> None:
    model = _open(config)
    lines = read_lines(config.source_path, config.encoding)
    outputs = _every_predicate(model, lines) if config.every_predicate else model.predict(lines)
    write_lines(config.output, outputs)
