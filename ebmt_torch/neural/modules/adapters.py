"""Keeping the feature modules trained and saved under peft, whichever of the two came first.

peft is the library that adds small *adapters*, such as LoRA, to a network. It freezes all but its
adapters, and saves only those and the modules that an adapter's config lists in `modules_to_save`.
So our modules must be put on that list, which gives each adapter a copy of them.

Our *feature modules*, or just *features*, are small trainable parts that `add_features` puts into a
Hugging Face network, so that it can read such evidence as a lexicon. They are all in one
`FeatureModules`, which is the network's attribute of the name `FEATURES`.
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
    """Whether this is a `PeftModel`. It goes by name, so that peft need not be imported."""
    return any(kind.__name__ == "PeftModel" for kind in type(module).__mro__)


def _lacks_features(config: Any) -> bool:
    """Whether an adapter with this config is to be trained, but would leave the features out."""
    return not config.inference_mode and FEATURES not in (config.modules_to_save or ())


def keep_in_adapters(peft_model: Any, network: Any) -> None:
    """Make the network's features part of each of its adapters that is to be trained."""
    wrapper_class = import_peft().utils.ModulesToSaveWrapper

    for name, config in network.peft_config.items():
        if not _lacks_features(config):
            continue
        config.modules_to_save = [*(config.modules_to_save or ()), FEATURES]
        features = getattr(network, FEATURES)
        if isinstance(features, FeatureModules):  # no earlier adapter has wrapped them
            features = wrapper_class(features, name).train(features.training)
            setattr(network, FEATURES, features)
        features.update(name)  # gives this adapter its copy
        # It is a copy of modules that peft may have frozen already.
        features.modules_to_save[name].requires_grad_(name == peft_model.active_adapter)
    if "save_pretrained" not in vars(peft_model):
        replace_method(peft_model, "save_pretrained", save_adapter)


def require_adapter_layers(network: Any) -> None:
    """Refuse prompt tuning and its kin, which put places before the input that have no features."""
    if not hasattr(network, "peft_config"):
        raise EbmtError("the features work with peft's adapters, such as LoRA, but not its prompts")


def _notice_peft_model(parent: nn.Module, name: str, child: Any) -> None:
    """A hook that torch calls whenever any module is given a child.

    That is how we see a new `PeftModel` being given a network with features as its base.
    """
    if name == "base_model" and is_peft_model(parent) and hasattr(child, FEATURES):
        require_adapter_layers(child)
        keep_in_adapters(parent, child.model)


@cache
def watch_for_peft() -> None:
    """From now on, `get_peft_model` keeps a network's features."""
    register_module_module_registration_hook(_notice_peft_model)


def require_not_forgotten(network: Any) -> None:
    """Refuse an adapter that lacks the features, as one from transformers' `add_adapter` may."""
    configs = getattr(network, "peft_config", {}).values()
    if any(_lacks_features(config) for config in configs):
        raise EbmtError(
            f"an adapter would neither train nor save the features; give its config "
            f"modules_to_save=[{FEATURES!r}], or use get_peft_model"
        )
