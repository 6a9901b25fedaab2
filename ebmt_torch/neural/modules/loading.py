"""Opening a network with features, or an adapter with them. No pickle is read.

*Features* are the small modules that `add_features` puts into a Hugging Face network. An *adapter*
is a few weights, such as LoRA's, that the library peft saves apart from their base network.

Other loaders would drop the features in silence, so saving marks the config in a way that they
refuse. Loading undoes that, opens the plain network, calls `add_features` with the saved arguments
(`SETTINGS`), and then loads the modules' weights.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safetensors import safe_open
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.io.hub import local_folder
from ebmt_torch.models.pretrained.hub import import_peft, import_transformers, without_reports
from ebmt_torch.neural.modules.attaching import add_features
from ebmt_torch.neural.modules.feature_modules import FEATURES
from ebmt_torch.neural.modules.saving import (
    ADAPTER_CONFIG,
    ADAPTER_KEY,
    CONFIG,
    REAL_TYPE,
    SETTINGS,
)

_FILES = ["*.json", "*.safetensors"]  # that are fetched from the hub
_WEIGHTS = "model.safetensors"
_INDEX = "model.safetensors.index.json"
_ADAPTER_WEIGHTS = "adapter_model.safetensors"


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (TypeError, ValueError):
        raise EbmtError(f"{path} is damaged: it is not a JSON object") from None


def _saved_features(folder: Path) -> Iterator[tuple[str, Tensor]]:
    """The name and value of each weight of the feature modules, from one file or from shards."""
    if (folder / _WEIGHTS).is_file():
        file_names = {_WEIGHTS}
    else:
        file_names = set(_read(folder / _INDEX)["weight_map"].values())
    prefix = f"{FEATURES}."
    for name in file_names:
        # Only the last part of a name counts, so that an index cannot lead out of the folder.
        with safe_open(folder / Path(name).name, "pt") as saved:
            keys = saved.keys()
            for key in keys:
                if key.startswith(prefix):
                    yield key.removeprefix(prefix), saved.get_tensor(key)


def _open_whole(folder: Path, options: dict[str, Any]) -> Any:
    """Open a network that is no adapter, with its features if it has any."""
    transformers = import_transformers()
    if not (folder / CONFIG).is_file():
        raise EbmtError(f"{folder} holds no network: it has no {CONFIG} or {ADAPTER_CONFIG}")
    settings = _read(folder / CONFIG)
    # Saving changed the type, so that other loaders would refuse the folder.
    settings["model_type"] = settings.pop(REAL_TYPE, settings.get("model_type"))
    if settings["model_type"] not in transformers.CONFIG_MAPPING:
        raise EbmtError(f"transformers does not know the kind of network in {folder}")
    kind = transformers.CONFIG_MAPPING[settings["model_type"]]
    config, options = kind.from_dict(settings, return_unused_kwargs=True, **options)
    task = "AutoModelForSeq2SeqLM" if config.is_encoder_decoder else "AutoModelForCausalLM"
    options |= {"config": config, "use_safetensors": True, "trust_remote_code": False}
    options.setdefault("dtype", config.dtype)
    with without_reports():  # it would list the features as weights that it cannot place
        network, report = getattr(transformers, task).from_pretrained(
            folder, output_loading_info=True, **options
        )
    if report["missing_keys"]:
        raise EbmtError(f"the network in {folder} lacks the weight {min(report['missing_keys'])}")
    if FEATURES in settings:
        names, alignment_weight, consensus_weight = (getattr(config, key) for key in SETTINGS)
        add_features(network, names, alignment_weight, consensus_weight)
        try:
            getattr(network, FEATURES).load_state_dict(dict(_saved_features(folder)))
        except RuntimeError:
            raise EbmtError(f"the weights of the features in {folder} are not all there") from None
    return network


def _open_adapter(folder: Path, base: Any, is_trainable: bool, options: dict[str, Any]) -> Any:
    peft = import_peft()
    settings = _read(folder / ADAPTER_CONFIG)
    feature_settings = settings.pop(ADAPTER_KEY, None)
    if not (folder / _ADAPTER_WEIGHTS).is_file():
        raise EbmtError(f"{folder} has no {_ADAPTER_WEIGHTS}, and a pickle is never opened")
    if base is None:
        base = settings.get("base_model_name_or_path")
        if not base:
            raise EbmtError(f"the adapter in {folder} does not name its network; give it as base=")
    if isinstance(base, str | Path):
        base = _open_whole(local_folder(base, _FILES, settings.get("revision")), options)
    if feature_settings is not None and not hasattr(base, FEATURES):
        names, alignment_weight, consensus_weight = (feature_settings[key] for key in SETTINGS)
        add_features(base, names, alignment_weight, consensus_weight)
    elif feature_settings is not None:
        base.config.update(feature_settings)
    config = peft.PeftConfig.from_peft_type(**settings)
    return peft.PeftModel.from_pretrained(base, folder, config=config, is_trainable=is_trainable)


def load_network(
    folder: str | Path, *, base: Any = None, is_trainable: bool = False, **options: Any
) -> Any:
    """Open what `save_pretrained` wrote of a network with features, from a folder or the hub.

    `options` go to `from_pretrained`. An adapter gives a `PeftModel`, on the network that it names
    or else on `base`, which is a network, a folder or a name. It is frozen unless `is_trainable`.

    >>> import tempfile
    >>> from transformers import GPT2Config, GPT2LMHeadModel
    >>> network = GPT2LMHeadModel(GPT2Config(n_embd=8, n_layer=1, n_head=2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     add_features(network, ["collocations"]).save_pretrained(folder)
    ...     load_network(folder).config.ebmt_features
    ['collocations']
    """
    place = local_folder(folder, _FILES)
    if (place / ADAPTER_CONFIG).is_file():
        network = _open_adapter(place, base, is_trainable, options)
    else:
        network = _open_whole(place, options)
    if not hasattr(network, FEATURES):
        raise EbmtError(f"the network in {folder} has no features; open it with transformers")
    return network
