"""Putting the feature modules into a Hugging Face network, and opening such a network again."""

from collections.abc import Sequence
from functools import cache, wraps
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.models.features.batches import FEATURE_KEYS
from ebmt_torch.models.features.modules import FeatureModules


def _split(network: Any, arguments: Sequence[Any], options: dict[str, Any]) -> dict[str, Tensor]:
    """Takes the features out of `options`, and gives them with the ids and their mask."""
    if getattr(network, "_is_replica", False):  # replicas share their hooks
        raise EbmtError("the features do not work under DataParallel; start the job with torchrun")
    batch = {key: options.pop(key) for key in FEATURE_KEYS if key in options}
    ids = arguments[0] if arguments else options.get("input_ids", options.get("inputs"))
    if ids is None:
        raise EbmtError("a network with features needs input_ids")
    mask = arguments[1] if arguments[1:] else options.get("attention_mask")
    mask = mask if isinstance(mask, Tensor) else torch.ones_like(ids)
    if options.get("labels") is None:  # these would give the answer away
        batch = {key: x for key, x in batch.items() if key not in ("alignment", "target_voice")}
    elif "alignment" in network.ebmt_features.names and "alignment" not in batch:
        raise EbmtError("the batch has labels but no 'alignment'; make it with FeatureCollator")
    return batch | {"input_ids": ids, "attention_mask": mask}


@cache
def _with_features(base: Any) -> Any:
    """A subclass whose `forward` and `generate` take the keys of `FeatureCollator`.

    It keeps the name of its base, which transformers saves and looks things up by.
    """

    def initialise(self: Any, config: Any, *arguments: Any, **options: Any) -> None:
        base.__init__(self, config, *arguments, **options)
        self.ebmt_features = FeatureModules(self, config.ebmt_features)

    @wraps(base.forward)
    def forward(self: Any, *arguments: Any, **options: Any) -> Any:
        if self.ebmt_features.current and not getattr(self, "_is_replica", False):
            return base.forward(self, *arguments, **options)  # a step of `generate`
        with self.ebmt_features(self, _split(self, arguments, options)) as own:
            output = base.forward(self, *arguments, **options)
        if own.loss is None:
            return output
        extra = self.config.ebmt_alignment_weight * own.loss
        if isinstance(output, tuple):
            return output[0] + extra, *output[1:]
        output["loss"] = output.loss + extra
        return output

    @wraps(base.generate)
    def generate(self: Any, *arguments: Any, **options: Any) -> Any:
        options.pop("labels", None)  # Seq2SeqTrainer passes the whole batch
        with self.ebmt_features(self, _split(self, arguments, options)) as own:
            own.consensus = self.config.ebmt_consensus_weight
            return base.generate(self, *arguments, **options)

    @wraps(base.prepare_inputs_for_generation)
    def before_step(self: Any, input_ids: Tensor, *arguments: Any, **options: Any) -> Any:
        for own in self.ebmt_features.current:
            own.history = input_ids
        return base.prepare_inputs_for_generation(self, input_ids, *arguments, **options)

    members = {"__init__": initialise, "forward": forward, "generate": generate}
    members["prepare_inputs_for_generation"] = before_step
    return type(base.__name__, (base,), members | {"__module__": base.__module__})


def add_features(
    network: Any, names: Sequence[str], alignment_weight: float = 0.3, consensus_weight: float = 0.0
) -> Any:
    """Give a Hugging Face network these modules, in place, and return it.

    `alignment_weight` is that of the guided-alignment loss, which is added to the network's own.
    `consensus_weight` makes `generate` lean further on the drafts of the prior.
    """
    if not hasattr(network, "generate") or isinstance(names, str):
        raise EbmtError("add_features takes a Hugging Face network that generates, and a list")
    if hasattr(network, "ebmt_features"):
        raise EbmtError("this network has its features already")
    network.ebmt_features = FeatureModules(network, names).to(network.device, network.dtype)
    network.ebmt_features.train(network.training)
    weights = {"ebmt_alignment_weight": alignment_weight, "ebmt_consensus_weight": consensus_weight}
    network.config.update({"ebmt_features": list(names), **weights})
    network.__class__ = _with_features(network.__class__)
    return network


def load_network(folder: str | Path, **options: Any) -> Any:
    """Open what `save_pretrained` wrote of such a network. `options` go to `from_pretrained`."""
    import transformers

    if not Path(folder, "config.json").is_file():
        raise EbmtError(f"{folder} holds no network: it has no config.json")
    config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
    if not hasattr(config, "ebmt_features"):
        raise EbmtError(f"the network in {folder} has no features; open it with transformers")
    kind = "SEQ_TO_SEQ_CAUSAL_LM" if config.is_encoder_decoder else "CAUSAL_LM"
    base = getattr(transformers, f"MODEL_FOR_{kind}_MAPPING")[type(config)]
    return _with_features(base).from_pretrained(folder, **options, use_safetensors=True)
