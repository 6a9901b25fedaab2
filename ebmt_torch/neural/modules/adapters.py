"""Keeping the features trained and saved under peft, whichever of the two came first.

peft freezes all but its adapters, and saves only those and its `modules_to_save`.
"""

from functools import cache
from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.pretrained.hub import import_peft
from ebmt_torch.neural.modules.feature_modules import FEATURES, FeatureModules
from ebmt_torch.neural.modules.methods import replace_method
from ebmt_torch.neural.modules.saving import save_adapter


def is_peft_model(module: nn.Module) -> bool:
    return any(kind.__name__ == "PeftModel" for kind in type(module).__mro__)


def keep_in_adapters(peft_model: Any, network: Any) -> None:
    """Make the network's features part of each of its adapters that is to be trained."""
    wrap = import_peft().utils.ModulesToSaveWrapper

    for name, config in network.peft_config.items():
        if not config.inference_mode and FEATURES not in (config.modules_to_save or ()):
            config.modules_to_save = [*(config.modules_to_save or ()), FEATURES]
            features = getattr(network, FEATURES)
            if isinstance(features, FeatureModules):
                features = wrap(features, name).train(features.training)
                setattr(network, FEATURES, features)
            features.update(name)
            # It is a copy of modules that peft may have frozen already.
            features.modules_to_save[name].requires_grad_(name == peft_model.active_adapter)
    if "save_pretrained" not in vars(peft_model):
        replace_method(peft_model, "save_pretrained", save_adapter)


def require_adapter_layers(network: Any) -> None:
    """Prompt tuning and its kin put places before the input, which the features do not have."""
    if not hasattr(network, "peft_config"):
        raise EbmtError("the features work with peft's adapters, such as LoRA, but not its prompts")


def _notice_peft_model(parent: nn.Module, name: str, child: Any) -> None:
    """Torch calls this whenever any module is given a child. A new `PeftModel` gets its base so."""
    if name == "base_model" and is_peft_model(parent) and hasattr(child, FEATURES):
        require_adapter_layers(child)
        keep_in_adapters(parent, child.model)


@cache
def watch_for_peft() -> None:
    """From now on, `get_peft_model` keeps a network's features."""
    register_module_module_registration_hook(_notice_peft_model)


def require_not_forgotten(network: Any) -> None:
    """For the ways into peft that make no `PeftModel`, such as transformers' `add_adapter`."""
    configs = getattr(network, "peft_config", {}).values()
    if any(not x.inference_mode and FEATURES not in (x.modules_to_save or ()) for x in configs):
        raise EbmtError(
            f"an adapter would neither train nor save the features; give its config "
            f"modules_to_save=[{FEATURES!r}], or use get_peft_model"
        )
