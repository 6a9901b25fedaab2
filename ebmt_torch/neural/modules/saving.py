"""Saving a network with features so that no other loader can drop them in silence.

*Features* are the small modules that `add_features` puts into a Hugging Face network. The functions
here replace `save_pretrained`. Each calls the original (`plain_method`), and then writes a name
into the saved config that transformers or peft will refuse. Only `load_network` undoes that.
"""

import json
from pathlib import Path
from typing import Any

from ebmt_torch.io.writing import atomic_write_text
from ebmt_torch.neural.modules.feature_modules import FEATURES
from ebmt_torch.neural.modules.methods import plain_method

CONFIG = "config.json"
ADAPTER_CONFIG = "adapter_config.json"
# The keys of a network's config that keep the arguments of `add_features`.
SETTINGS = (FEATURES, "ebmt_alignment_weight", "ebmt_consensus_weight")
REAL_TYPE = "ebmt_model_type"  # the key that keeps the true `model_type` in a saved config
# Transformers and peft each print a name that they do not know, so these say what to do.
MARKED_TYPE = "a network with features: open it with ebmt_torch.neural.load_network"
ADAPTER_KEY = "this adapter has features: open it with ebmt_torch.neural.load_network"


def _update(path: Path, changes: dict[str, Any]) -> None:
    """Change some keys of a JSON file."""
    settings = json.loads(path.read_text("utf-8")) | changes
    with atomic_write_text(path) as stream:
        json.dump(settings, stream, indent=2)


def save_network(network: Any, save_directory: Any, *arguments: Any, **options: Any) -> Any:
    """`save_pretrained`. The family gets another name, so that `AutoModel...` refuses it."""
    result = plain_method(network, "save_pretrained")(save_directory, *arguments, **options)
    folder = Path(save_directory)
    if not options.get("is_main_process", True):
        return result
    if hasattr(network, "peft_config") and (folder / ADAPTER_CONFIG).is_file():
        _update(folder / ADAPTER_CONFIG, _adapter_settings(network))
    elif (folder / CONFIG).is_file():
        _update(folder / CONFIG, {"model_type": MARKED_TYPE, REAL_TYPE: network.config.model_type})
    return result


def _adapter_settings(network: Any) -> dict[str, Any]:
    return {ADAPTER_KEY: {key: getattr(network.config, key) for key in SETTINGS}}


def save_adapter(peft_model: Any, save_directory: Any, *arguments: Any, **options: Any) -> Any:
    """peft's `save_pretrained`. An adapter has no config of the network, so it takes our keys."""
    result = plain_method(peft_model, "save_pretrained")(save_directory, *arguments, **options)
    for name, config in peft_model.peft_config.items():
        subfolder = "" if name == "default" else name
        path = Path(save_directory, subfolder, ADAPTER_CONFIG)
        has_features = FEATURES in (config.modules_to_save or ())
        if has_features and path.is_file() and options.get("is_main_process", True):
            _update(path, _adapter_settings(peft_model))
    return result
