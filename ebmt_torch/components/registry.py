"""The components that a config or a checkpoint can name: registered ones, and installed ones."""

import logging
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from importlib.metadata import entry_points
from typing import Any, TypeVar

from omegaconf.errors import OmegaConfBaseException
from torch import nn

from ebmt_torch.components.component import Component
from ebmt_torch.components.core_config import CoreConfig
from ebmt_torch.errors import EbmtError
from ebmt_torch.io.settings import defaults
from ebmt_torch.stages.code import note_code

logger = logging.getLogger(__name__)

ENTRY_POINTS = "ebmt_torch.components"

ComponentClass = TypeVar("ComponentClass", bound=type[Component])

REGISTERED: dict[str, type[Component]] = {}


def _taken_keys() -> set[str]:
    configs: list[Any] = [
        CoreConfig,
        *(x.Config for x in REGISTERED.values() if x.has_top_level_keys),
    ]
    return {each.name for config in configs for each in fields(config)}


def register(name: str) -> Callable[[ComponentClass], ComponentClass]:
    """A class decorator. Registering a name again replaces a user's class, as notebooks need."""
    if not (isinstance(name, str) and name.isidentifier()) or hasattr(nn.ModuleDict(), name):
        raise EbmtError(f'{name!r} cannot name a component; write @register("my_feature")')

    def add(kind: ComponentClass) -> ComponentClass:
        if not issubclass(kind, Component) or not is_dataclass(kind.Config):
            raise EbmtError(f"{kind.__name__} must subclass Component, with a dataclass as Config")
        if name in REGISTERED and REGISTERED[name].__module__.startswith("ebmt_torch."):
            raise EbmtError(f"{name!r} is a component of ebmt-torch; choose another name")
        if not kind.has_top_level_keys and fields(kind.Config) and name in _taken_keys():
            raise EbmtError(f"model.{name} is taken; give the component another name")
        try:
            defaults(kind.Config)
        except OmegaConfBaseException as error:
            cause = str(error).partition("\n")[0]
            raise EbmtError(f"Hydra cannot hold the Config of {name!r}: {cause}") from None
        kind.name = name
        REGISTERED[name] = kind
        note_code(kind)
        return kind

    return add


def _install(entry: Any) -> None:
    try:
        kind = entry.load()
    except (ImportError, AttributeError) as error:
        raise EbmtError(f"the installed component {entry.name!r} does not load: {error}") from None
    if entry.name not in REGISTERED:  # by a decorator, as its module was imported
        register(entry.name)(kind)


def register_installed() -> None:
    """A broken package must not stop the runs that do not use it."""
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            if entry.name not in REGISTERED:
                _install(entry)
        except EbmtError as error:
            logger.warning("%s", error)


def find_component(name: str) -> type[Component]:
    if name not in REGISTERED:
        for entry in entry_points(group=ENTRY_POINTS, name=name):
            _install(entry)
    if name not in REGISTERED:
        raise EbmtError(
            f"the component {name!r} is neither registered nor installed; import its module first, "
            f"or give plugins=FILE. These are known: {', '.join(sorted(REGISTERED))}"
        )
    return REGISTERED[name]
