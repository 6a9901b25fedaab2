"""Settings as plain data, and as the typed dataclasses that check them.

Plain settings are dicts, as JSON holds them. A dict within one is a section, and `search.beam`
names the key `beam` of the section `search`. The library OmegaConf checks them against a dataclass.
"""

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

_INTERPOLATION = re.compile(r"(\\*)\$\{")  # the `${` of `${oc.env:HOME}`, and backslashes before it


def _map_values(value: Any, change: Callable[[Any], Any]) -> Any:
    """Copy nested dicts and lists, with `change` applied to each plain value in them."""
    if isinstance(value, Mapping):
        return {key: _map_values(inner, change) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_map_values(inner, change) for inner in value]
    return change(value)


def _escaped(value: Any) -> Any:
    """Put a backslash before each `${`, and double those that were there."""
    if isinstance(value, str):
        return _INTERPOLATION.sub(r"\1\1\\${", value)
    return value


def as_typed(settings: Any) -> Any:
    """Escape the settings, so that OmegaConf takes each string just as it was typed.

    It would otherwise evaluate `${...}`, which no file name and no checkpoint may ask for.
    """
    return _map_values(settings, _escaped)


def _as_json(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, Path):
        return str(value)
    return value


def plain(config: Any) -> Settings:
    """Turn a dataclass into JSON data."""
    settings: Settings = _map_values(asdict(config), _as_json)
    return settings


def defaults(kind: type[Any]) -> Settings:
    """Give the default values of a dataclass. A field without one is None."""
    values = OmegaConf.to_container(OmegaConf.structured(kind))
    settings: Settings = _map_values(values, lambda x: None if x == MISSING else _as_json(x))
    return settings


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    """Apply changes to a copy of the settings. Sections are merged, and all else is replaced.

    >>> merged({"search": {"beam": 5, "span": 10}}, {"search": {"beam": 8}})
    {'search': {'beam': 8, 'span': 10}}
    """
    result = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(result.get(key), Mapping):
            result[key] = merged(result[key], value)
        else:
            result[key] = value
    return result


def nested(settings: Mapping[str, Any]) -> Settings:
    """Turn dotted keys into sections. Keys within values stay whole.

    >>> nested({"search.beam": 8, "seed": 1})
    {'search': {'beam': 8}, 'seed': 1}
    """
    result: Settings = {}
    for key, value in settings.items():
        for part in reversed(str(key).split(".")):
            value = {part: value}
        result = merged(result, value)
    return result


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Settings:
    """Turn sections into dotted keys, which is the reverse of `nested`."""
    result: Settings = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            result |= flattened(value, f"{prefix}{key}.")
        else:
            result[prefix + key] = value
    return result


def _require_sections(kind: type[Any], settings: Any, prefix: str) -> None:
    """Refuse a plain value for a section or a list. OmegaConf would not say which key is wrong."""
    if not isinstance(settings, Mapping):
        raise EbmtError(f"{prefix[:-1]} is a section of settings, and cannot be {settings!r}")
    for field in fields(kind):
        if field.name not in settings:
            continue
        if get_origin(field.type) is list:
            value = settings.get(field.name)
            if isinstance(value, str):
                advice = "not its text" if value.startswith("[") else f"so write it as [{value}]"
                raise EbmtError(f"{prefix}{field.name} is a list, {advice}")
        if isinstance(field.type, type) and is_dataclass(field.type):
            _require_sections(field.type, settings[field.name], f"{prefix}{field.name}.")


def checked(kind: type[Config], settings: Mapping[str, Any], prefix: str = "") -> Config:
    """Make the dataclass `kind` with these settings, or say which of them is wrong.

    For messages, `prefix` is the key that they stand under, with a dot, such as `search.`.
    """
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
