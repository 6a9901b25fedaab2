"""A translator's config: its own settings, its list of components, and the settings of each."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ebmt_torch.components.built_in import ALWAYS
from ebmt_torch.components.chart.component import Chart
from ebmt_torch.components.component import Component
from ebmt_torch.components.core_config import CoreConfig
from ebmt_torch.components.dependencies import dependencies, of_kind
from ebmt_torch.components.registry import REGISTERED, find_component
from ebmt_torch.components.roles import BuildsGraph
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.settings import Settings, checked, defaults, merged, plain
from ebmt_torch.models.pretrained.encoder import EncoderConfig

logger = logging.getLogger(__name__)


@dataclass
class TranslatorConfig(CoreConfig):
    """`components` is the final list, and `of_component` has the config of each."""

    of_component: dict[str, Any] = field(default_factory=dict)


def _keys(kind: type[Component]) -> list[str]:
    """Those that a component has under `model.`."""
    names = [each.name for each in fields(kind.Config)]
    return names if kind.has_top_level_keys else [kind.name] * bool(names)


def _placed(kind: type[Component], settings: Settings) -> Settings:
    return settings if kind.has_top_level_keys or not settings else {kind.name: settings}


def translator_defaults() -> Settings:
    """Every key under `model.`, for all the registered components."""
    settings = defaults(CoreConfig)
    for kind in REGISTERED.values():
        settings |= _placed(kind, defaults(kind.Config))
    return settings


def _component_config(kind: type[Component], settings: Mapping[str, Any]) -> Any:
    if kind.has_top_level_keys:
        return checked(
            kind.Config, {k: settings[k] for k in _keys(kind) if k in settings}, "model."
        )
    own = settings.get(kind.name, {}) if _keys(kind) else {}
    return checked(kind.Config, own, f"model.{kind.name}.")


def _component_configs(core: CoreConfig, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Of the listed components, and then of those that they cannot work without."""
    configs: dict[str, Any] = {}

    def add(name: str, user: str) -> None:
        if name in core.minus:
            raise EbmtError(f"model.minus cannot take out {name!r}, as {user} needs it")
        if name not in configs:
            configs[name] = _component_config(find_component(name), settings)

    for name in core.minus:
        find_component(name)
    for name in (*ALWAYS, *(x for x in (*core.components, *core.plus) if x not in core.minus)):
        add(name, "every translator")
    done = 0
    while done < len(configs):
        name = list(configs)[done]
        done = done + 1
        for each in dependencies(REGISTERED[name]):
            if each.is_required(configs[name]):
                add(each.kind.name, f"{name!r}, with these settings,")
    if not any(issubclass(REGISTERED[name], BuildsGraph) for name in configs):
        add(Chart.name, "a translator without 'editing'")
    return configs


def encoder_sections(configs: Mapping[str, Any]) -> list[EncoderConfig]:
    """The sections of the components' configs that take `model.encoder`, unless they name one."""
    return [x for own in configs.values() for x in of_kind(EncoderConfig, vars(own).values())]


def translator_config(settings: Mapping[str, Any], preset: Mapping[str, Any]) -> TranslatorConfig:
    """`preset` is what the settings started from, to tell which ones a user has changed."""
    names = [each.name for each in fields(CoreConfig)]
    core = checked(CoreConfig, {k: settings[k] for k in names if k in settings}, "model.")
    configs = _component_configs(core, settings)
    for section in encoder_sections(configs) if core.encoder else ():
        if not section.encoder:
            vars(section).update(core.encoder_settings() | section.encoder_settings())
    owners = {key: name for name, kind in REGISTERED.items() for key in _keys(kind)}
    usual = merged(translator_defaults(), preset)
    for key in (key for key in settings if key not in names):
        if key not in owners:
            raise EbmtError(f"'model.{key}' is not an option here")
        is_changed = merged(usual, {key: settings[key]}) != usual
        if is_changed and owners[key] not in (*configs, *core.minus):
            logger.warning("model.%s has no effect without model.plus=[%s]", key, owners[key])
    final = replace(core, components=list(configs), plus=[], minus=[])
    return TranslatorConfig(**vars(final), of_component=configs)


def translator_settings(config: TranslatorConfig) -> Settings:
    """What `translator_config` takes, to give this config again."""
    settings = plain(replace(config, of_component={}))
    del settings["of_component"]
    for name, own in config.of_component.items():
        settings |= _placed(REGISTERED[name], plain(own))
    return settings
