"""From the settings under `model.` to a system, and back.

A *system* is a translator or a *predictor*, a model such as the aligner that does not translate.
*Settings* are a nested dict, and a *config* is the checked dataclass made from them. A *preset* is
the settings that `model=NAME` stands for.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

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


class _PredictorClasses(NamedTuple):
    config: type[Any]
    module: type[Predictor]


# By `model.name`. Any other name is a translator's.
PREDICTORS = {
    "aligner": _PredictorClasses(TextAlignerConfig, TextAligner),
    "collocations": _PredictorClasses(CollocationFinderConfig, CollocationFinder),
    "voice": _PredictorClasses(VoiceConfig, VoiceTagger),
    "clauses": _PredictorClasses(ClauseConfig, ClauseTagger),
    "tagger": _PredictorClasses(TaggerConfig, ColumnTagger),
}


def _resolved(name: str, changes: Mapping[str, Any]) -> Settings:
    """Gives a translator's preset with changes, and with its references to other keys filled in."""
    settings = merged(translator_defaults(), preset(name))
    settings = merged(settings, changes)
    try:
        resolved = OmegaConf.to_container(OmegaConf.create(settings), resolve=True)
    except OmegaConfBaseException as error:
        reason = str(error).splitlines()[0]
        raise EbmtError(f"model.{error.full_key} is not valid: {reason}") from None
    return cast(Settings, resolved)


def model_defaults(name: str) -> Settings:
    """Gives every key under `model.` with its default, for a model with this name."""
    if name in PREDICTORS:
        return defaults(PREDICTORS[name].config)
    return translator_defaults()


def preset_settings(name: str) -> Settings:
    """Gives every key under `model.`, as `model=name` leaves it."""
    settings = preset(name)
    if settings["name"] in PREDICTORS:
        return merged(model_defaults(settings["name"]), settings)
    return _resolved(name, {})


def model_config(settings: Mapping[str, Any]) -> Any:
    """Makes the config from a model's settings, as Hydra composes or a checkpoint holds them."""
    name = settings.get("name", "")
    if not isinstance(name, str):
        raise EbmtError(f"model.name must be a word, not {name!r}")
    if name in PREDICTORS:
        return checked(PREDICTORS[name].config, settings, "model.")
    started_from = preset(name) if name in preset_names() else {}
    return translator_config(settings, started_from)


def preset_config(name: str, changes: Mapping[str, Any] | None = None) -> Any:
    """Gives the config of `model=name`, with some of its keys changed.

    >>> preset_config("word", {"search.beam": 5}).search.beam
    5
    """
    settings = preset(name)
    changes = nested(changes or {})
    if settings["name"] in PREDICTORS:
        return model_config(merged(settings, changes))
    return model_config(_resolved(name, changes))


def model_settings(config: Any) -> Settings:
    """Gives the settings from which `model_config` would make this config again."""
    return plain(config) if config.name in PREDICTORS else translator_settings(config)


def build(config: Any, text: TextConfig, device: torch.device) -> System:
    """Makes an untrained system."""
    with device:
        if config.name in PREDICTORS:
            return PREDICTORS[config.name].module(config, text)
        return Translator(config, text)
