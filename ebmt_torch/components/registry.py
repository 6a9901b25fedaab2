"""The components that a config or a checkpoint can name: registered ones, and installed ones.

A component is one part of a translator, such as its language model. Its settings stand under
`model.NAME` in the config, so its name must not be a key that `model.` has already.
"""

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
from ebmt_torch.paths import ENTRY_POINTS
from ebmt_torch.stages.code import note_code

logger = logging.getLogger(__name__)


ComponentClass = TypeVar("ComponentClass", bound=type[Component])

REGISTERED: dict[str, type[Component]] = {}


def _taken_keys() -> set[str]:
    """The keys that stand directly under `model.`."""
    keys = {field.name for field in fields(CoreConfig)}
    for kind in REGISTERED.values():
        if kind.has_top_level_keys:
            keys.update(field.name for field in fields(kind.Config))
    return keys


def register(name: str) -> Callable[[ComponentClass], ComponentClass]:
    """A class decorator that gives a component the name by which configs and checkpoints list it.

    Registering a name again replaces a user's class, as notebooks need.

    >>> @register("brevity")
    ... class Brevity(Component):
    ...     candidate_weights = {"characters": -0.1}
    >>> Brevity.name
    'brevity'
    >>> del REGISTERED["brevity"]  # only so that this example leaves no trace
    """
    is_identifier = isinstance(name, str) and name.isidentifier()
    # A system keeps its components in a ModuleDict, which has attributes such as `keys`.
    if not is_identifier or hasattr(nn.ModuleDict(), name):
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
        note_code(kind)  # so that an edit of its source makes the cache train it again
        return kind

    return add


def _install(entry: Any) -> None:
    """Load and register the component of a package's entry point."""
    try:
        kind = entry.load()
    except (ImportError, AttributeError) as error:
        raise EbmtError(f"the installed component {entry.name!r} does not load: {error}") from None
    if entry.name not in REGISTERED:  # a decorator may have done it, as its module was imported
        register(entry.name)(kind)


def register_installed() -> None:
    """Register the components of all installed packages.

    One that is broken only gives a warning, as it must not stop the runs that do not use it.
    """
    for entry in entry_points(group=ENTRY_POINTS):
        try:
            if entry.name not in REGISTERED:
                _install(entry)
        except EbmtError as error:
            logger.warning("%s", error)


def find_component(name: str) -> type[Component]:
    """The class that has this name, among the registered and then the installed components."""
    if name not in REGISTERED:
        for entry in entry_points(group=ENTRY_POINTS, name=name):
            _install(entry)
    if name not in REGISTERED:
        raise EbmtError(
            f"the component {name!r} is neither registered nor installed; import its module first, "
            f"or give plugins=FILE. These are known: {', '.join(sorted(REGISTERED))}"
        )
    return REGISTERED[name]
