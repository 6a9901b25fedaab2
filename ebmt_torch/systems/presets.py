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
    """What the file sets, on top of the presets in its `defaults`. It may refer to other keys."""
    require_choice("model", name, preset_names())
    own: Any = OmegaConf.to_container(OmegaConf.load(config_dir() / "model" / f"{name}.yaml"))
    parents = [each for each in own.pop("defaults") if each in preset_names()]
    return reduce(merged, [*map(preset, parents), own])
