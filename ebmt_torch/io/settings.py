"""Settings as plain data, and as the typed dataclasses that check them."""

import enum
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar, cast, get_origin

from omegaconf import MISSING, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from ebmt_torch.errors import EbmtError

Settings = dict[str, Any]
Config = TypeVar("Config")


def _each_value(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {key: _each_value(inner, change) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_each_value(inner, change) for inner in value]
    return change(value)


def as_typed(settings: Any) -> Any:
    """OmegaConf would evaluate `${...}`, which no file name and no checkpoint may ask for."""
    return _each_value(
        settings, lambda x: re.sub(r"(\\*)\$\{", r"\1\1\\${", x) if isinstance(x, str) else x
    )


def _as_json(value: Any) -> Any:
    return (
        value.name
        if isinstance(value, enum.Enum)
        else str(value)
        if isinstance(value, Path)
        else value
    )


def plain(config: Any) -> Settings:
    """A dataclass as JSON data."""
    settings: Settings = _each_value(asdict(config), _as_json)
    return settings


def defaults(kind: type[Any]) -> Settings:
    """Those of a dataclass. A field without one is None."""
    values = OmegaConf.to_container(OmegaConf.structured(kind))
    settings: Settings = _each_value(values, lambda x: None if x == MISSING else _as_json(x))
    return settings


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    """Sections are merged, and all else replaced."""
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both else value
    return result


def nested(settings: Mapping[str, Any]) -> Settings:
    """With keys such as "search.beam" turned into sections. Keys within values stay whole."""
    result: Settings = {}
    for key, value in settings.items():
        for part in str(key).split(".")[::-1]:
            value = {part: value}
        result = merged(result, value)
    return result


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Settings:
    """The reverse of `nested`."""
    result: Settings = {}
    for key, value in settings.items():
        is_section = isinstance(value, Mapping)
        result |= flattened(value, f"{prefix}{key}.") if is_section else {prefix + key: value}
    return result


def _require_sections(kind: type[Any], settings: Any, prefix: str) -> None:
    """OmegaConf would not say which key is wrong."""
    if not isinstance(settings, Mapping):
        raise EbmtError(f"{prefix[:-1]} is a section of settings, and cannot be {settings!r}")
    for each in fields(kind):
        if get_origin(each.type) is list and isinstance(value := settings.get(each.name), str):
            advice = "not its text" if value.startswith("[") else f"so write it as [{value}]"
            raise EbmtError(f"{prefix}{each.name} is a list, {advice}")
        if isinstance(each.type, type) and is_dataclass(each.type) and each.name in settings:
            _require_sections(each.type, settings[each.name], f"{prefix}{each.name}.")


def checked(kind: type[Config], settings: Mapping[str, Any], prefix: str = "") -> Config:
    """The dataclass with these settings. `prefix` is the key that they stand under, and a dot."""
    _require_sections(kind, settings, prefix)
    try:
        config = OmegaConf.merge(OmegaConf.structured(kind), as_typed(settings))
        return cast(Config, OmegaConf.to_object(config))
    except ConfigKeyError as error:
        raise EbmtError(f"'{prefix}{error.full_key}' is not an option here") from None
    except MissingMandatoryValue as error:
        raise EbmtError(f"{prefix}{error.full_key}= is required") from None
    except OmegaConfBaseException as error:
        cause = str(error).partition("\n")[0]
        if cause.startswith(("Incompatible value 'None'", "field '")):
            raise EbmtError(f"{prefix}{error.full_key}= needs a value") from None
        raise EbmtError(f"{prefix}{error.full_key or ''} is not valid: {cause}") from None
