"""A translator's config: its core settings, its list of components, and the settings of each.

*Settings* are the nested dict that a user writes under `model.`, and a *config* is the checked
dataclass made from them. A component's keys stand under its name, as in `model.lm.order`, unless
its class sets `has_top_level_keys`. In this file, `kind` is the class of a component.

A *component* is a part of a translator with its own settings and features, such as the language
model `lm`. `REGISTERED` has their classes by name, and `CoreConfig` has the keys that belong to
none. The final list has those in `ALWAYS`, then those in `components` and `plus` but not in
`minus`, and then any that these depend on. If none of them builds the graph that the decoder
searches, `chart` is added to do that. A *preset* is the settings that `model=NAME` stands for.
"""

import logging
from collections.abc import Mapping, Sequence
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


def _field_names(config_class: Any) -> list[str]:
    return [member.name for member in fields(config_class)]


def _selected(settings: Mapping[str, Any], keys: Sequence[str]) -> Settings:
    return {key: settings[key] for key in keys if key in settings}


def _keys(kind: type[Component]) -> list[str]:
    """Gives the keys directly under `model.` that belong to a component."""
    names = _field_names(kind.Config)
    if kind.has_top_level_keys:
        return names
    return [kind.name] if names else []


def _placed(kind: type[Component], settings: Settings) -> Settings:
    """Gives a component's settings as they stand under `model.`."""
    if kind.has_top_level_keys or not settings:
        return settings
    return {kind.name: settings}


def translator_defaults() -> Settings:
    """Gives every key under `model.` with its default, for all the registered components."""
    settings = defaults(CoreConfig)
    for kind in REGISTERED.values():
        settings |= _placed(kind, defaults(kind.Config))
    return settings


def _component_config(kind: type[Component], settings: Mapping[str, Any]) -> Any:
    """Makes one component's config from all the settings under `model.`."""
    keys = _keys(kind)
    if kind.has_top_level_keys:
        return checked(kind.Config, _selected(settings, keys), "model.")
    section = settings.get(kind.name, {}) if keys else {}
    return checked(kind.Config, section, f"model.{kind.name}.")


def _component_configs(core: CoreConfig, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Gives the configs of the listed components, and then of those that they need, by name."""
    configs: dict[str, Any] = {}
    unvisited: list[str] = []  # the components whose needs are still to be added

    def add(name: str, needed_by: str) -> None:
        if name in core.minus:
            raise EbmtError(f"model.minus cannot take out {name!r}, as {needed_by} needs it")
        if name not in configs:
            configs[name] = _component_config(find_component(name), settings)
            unvisited.append(name)

    for name in core.minus:
        find_component(name)  # refuses an unknown name
    listed = [name for name in (*core.components, *core.plus) if name not in core.minus]
    for name in (*ALWAYS, *listed):
        add(name, "every translator")

    while unvisited:
        name = unvisited.pop(0)
        for dependency in dependencies(REGISTERED[name]):
            if dependency.is_required(configs[name]):
                add(dependency.kind.name, f"{name!r}, with these settings,")

    if not any(issubclass(REGISTERED[name], BuildsGraph) for name in configs):
        add(Chart.name, "a translator without 'editing'")
    return configs


def encoder_sections(configs: Mapping[str, Any]) -> list[EncoderConfig]:
    """Gives the sections of the components' configs that can name a pretrained encoder."""
    sections = []
    for config in configs.values():
        sections += of_kind(EncoderConfig, vars(config).values())
    return sections


def _share_encoder(core: CoreConfig, configs: Mapping[str, Any]) -> None:
    """Hands `model.encoder` and its settings to each section that names no encoder itself."""
    if not core.encoder:
        return
    for section in encoder_sections(configs):
        if not section.encoder:
            shared = core.encoder_settings() | section.encoder_settings()  # the section's prevail
            for key, value in shared.items():
                setattr(section, key, value)


def _check_component_keys(
    settings: Mapping[str, Any], preset: Mapping[str, Any], named: Sequence[str]
) -> None:
    """Refuses an unknown key, and warns of a changed one whose component is not `named`."""
    core_keys = _field_names(CoreConfig)
    owners = {}
    for name, kind in REGISTERED.items():
        for key in _keys(kind):
            owners[key] = name
    unchanged = merged(translator_defaults(), preset)
    for key in settings:
        if key in core_keys:
            continue
        if key not in owners:
            raise EbmtError(f"'model.{key}' is not an option here")
        is_changed = merged(unchanged, {key: settings[key]}) != unchanged
        if is_changed and owners[key] not in named:
            logger.warning("model.%s has no effect without model.plus=[%s]", key, owners[key])


def translator_config(settings: Mapping[str, Any], preset: Mapping[str, Any]) -> TranslatorConfig:
    """Checks the settings under `model.`, and makes the config from them.

    `preset` is what the settings started from, to tell which ones a user has changed.
    """
    core = checked(CoreConfig, _selected(settings, _field_names(CoreConfig)), "model.")
    configs = _component_configs(core, settings)
    _share_encoder(core, configs)
    _check_component_keys(settings, preset, named=[*configs, *core.minus])
    core = replace(core, components=list(configs), plus=[], minus=[])
    return TranslatorConfig(**vars(core), of_component=configs)


def translator_settings(config: TranslatorConfig) -> Settings:
    """Gives the settings from which `translator_config` would make this config again."""
    settings = plain(replace(config, of_component={}))
    del settings["of_component"]
    for name, component_config in config.of_component.items():
        settings |= _placed(REGISTERED[name], plain(component_config))
    return settings
