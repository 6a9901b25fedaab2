"""From the settings under `model.` to a system, and back."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ebmt_torch.components.clauses.finder import ClauseConfig
from ebmt_torch.components.voice.tagger import VoiceConfig, VoiceTagger
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.settings import Settings, checked, defaults, merged, nested, plain
from ebmt_torch.systems.config import translator_config, translator_defaults, translator_settings
from ebmt_torch.systems.predictors.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.systems.predictors.clauses import ClauseTagger
from ebmt_torch.systems.predictors.collocations import CollocationFinder, CollocationFinderConfig
from ebmt_torch.systems.predictors.tagger import ColumnTagger, TaggerConfig
from ebmt_torch.systems.presets import preset, preset_names
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.bitext import TextConfig

Predictor = TextAligner | CollocationFinder | VoiceTagger | ClauseTagger | ColumnTagger
System = Translator | Predictor

# By `model.name`, the config and module of each model that does not translate.
PREDICTORS: dict[str, tuple[type[Any], type[Predictor]]] = {
    "aligner": (TextAlignerConfig, TextAligner),
    "collocations": (CollocationFinderConfig, CollocationFinder),
    "voice": (VoiceConfig, VoiceTagger),
    "clauses": (ClauseConfig, ClauseTagger),
    "tagger": (TaggerConfig, ColumnTagger),
}


def _resolved(name: str, changes: Mapping[str, Any]) -> Settings:
    """A translator's preset with changes, and with its references to other keys filled in."""
    settings = merged(merged(translator_defaults(), preset(name)), changes)
    try:
        return cast(Settings, OmegaConf.to_container(OmegaConf.create(settings), resolve=True))
    except OmegaConfBaseException as error:
        raise EbmtError(
            f"model.{error.full_key} is not valid: {str(error).splitlines()[0]}"
        ) from None


def model_defaults(name: str) -> Settings:
    """Every key under `model.`, for a model with this name."""
    return defaults(PREDICTORS[name][0]) if name in PREDICTORS else translator_defaults()


def preset_settings(name: str) -> Settings:
    """Every key under `model.`, as `model=name` leaves it."""
    own = preset(name)
    if own["name"] in PREDICTORS:
        return merged(model_defaults(own["name"]), own)
    return _resolved(name, {})


def model_config(settings: Mapping[str, Any]) -> Any:
    """For all the settings of a model, as Hydra composes them or a checkpoint holds them."""
    if not isinstance(name := settings.get("name", ""), str):
        raise EbmtError(f"model.name must be a word, not {name!r}")
    if name in PREDICTORS:
        return checked(PREDICTORS[name][0], settings, "model.")
    return translator_config(settings, preset(name) if name in preset_names() else {})


def preset_config(name: str, changes: Mapping[str, Any] | None = None) -> Any:
    """What `model=name` gives, with changes such as {"search.beam": 5}."""
    settings = preset(name)
    changes = nested(changes or {})
    if settings["name"] in PREDICTORS:
        return model_config(merged(settings, changes))
    return model_config(_resolved(name, changes))


def model_settings(config: Any) -> Settings:
    return plain(config) if config.name in PREDICTORS else translator_settings(config)


def build(config: Any, text: TextConfig, device: torch.device) -> System:
    """An untrained system."""
    with device:
        if config.name in PREDICTORS:
            return PREDICTORS[config.name][1](config, text)
        return Translator(config, text)
