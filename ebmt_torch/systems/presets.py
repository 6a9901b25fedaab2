"""The settings that `model=NAME` stands for. They are the files in configs/model."""

from functools import reduce
from typing import Any

from omegaconf import OmegaConf

from ebmt_torch.errors import require_choice
from ebmt_torch.io.settings import Settings, merged
from ebmt_torch.paths import config_dir


def preset_names() -> list[str]:
    return sorted(path.stem for path in (config_dir() / "model").glob("*.yaml"))


def preset(name: str) -> Settings:
    """Gives what the preset's file sets, on top of the presets that its `defaults` list names.

    A value that refers to another key, as `${.rules.max_phrase}` does, is not filled in yet.
    """
    require_choice("model", name, preset_names())
    path = config_dir() / "model" / f"{name}.yaml"
    settings: Any = OmegaConf.to_container(OmegaConf.load(path))
    # The other entries of `defaults` are for Hydra, such as `_self_`.
    parents = [entry for entry in settings.pop("defaults") if entry in preset_names()]
    layers = [preset(parent) for parent in parents]
    layers.append(settings)
    return reduce(merged, layers)  # a later layer overrules an earlier one
