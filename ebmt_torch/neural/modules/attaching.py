"""Putting the feature modules into a Hugging Face network.

*Features* are extra tensors in a batch, such as a lexicon's suggestions for each source subword,
and `FEATURE_KEYS` lists their names. *Feature modules* are small trainable parts that read them.
They act through hooks on the network's layers, which `using_features` switches on for one pass.

The network keeps its class. Its `forward` and `generate` are replaced by the functions here, which
take our features out of the batch, and then call the original (`plain_method`) with the modules on.
While they are on, the network's `ebmt_pass` holds the state of that pass; otherwise it is None.

The module `alignment` adds a loss, which draws an attention head of ours towards a word aligner's
links. The module `prior` favours the subwords of *drafts*, another system's best translations.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ebmt_torch.errors import EbmtError
from ebmt_torch.neural.modules.adapters import (
    is_peft_model,
    keep_in_adapters,
    require_adapter_layers,
    require_not_forgotten,
    watch_for_peft,
)
from ebmt_torch.neural.modules.batches import FEATURE_KEYS, LABEL_COPY
from ebmt_torch.neural.modules.feature_modules import FEATURES, FeatureModules, using_features
from ebmt_torch.neural.modules.methods import plain_method, replace_method
from ebmt_torch.neural.modules.saving import SETTINGS, save_network
from ebmt_torch.neural.modules.side_loss import carrying

_OF_THE_TARGET = ("alignment", "target_voice")  # without labels, these would give the answer away

# This is done on import, as unpickling a network with features never calls `add_features`.
watch_for_peft()


def _take_features(
    arguments: Sequence[Any], options: dict[str, Any], has_labels: bool
) -> dict[str, Tensor]:
    """Takes the features out of `options`, and gives them with the ids and their mask."""
    batch = {key: options.pop(key) for key in FEATURE_KEYS if key in options}
    if not has_labels:
        batch = {key: value for key, value in batch.items() if key not in _OF_THE_TARGET}
    ids = arguments[0] if arguments else options.get("input_ids", options.get("inputs"))
    if ids is None:
        raise EbmtError("a network with features needs input_ids")
    mask = arguments[1] if len(arguments) > 1 else options.get("attention_mask")
    if not isinstance(mask, Tensor):
        mask = torch.ones_like(ids)
    return batch | {"input_ids": ids, "attention_mask": mask}


def _forward(network: Any, *arguments: Any, **options: Any) -> Any:
    """The network's `forward` with the features, and with the alignment loss added to its own."""
    forward = plain_method(network, "forward")
    if network.ebmt_pass is not None:  # a step of `generate`, or of our own search
        return forward(*arguments, **options)
    if network.training:
        require_not_forgotten(network)

    # A trainer that smooths the labels keeps them for its own loss, and we get only their copy.
    label_copy = options.pop(LABEL_COPY, None)
    trainer_has_labels = options.get("labels") is None and label_copy is not None
    if trainer_has_labels and options.get("decoder_input_ids") is None:
        options["labels"] = label_copy  # each family makes its decoder's input from these
    network_has_labels = options.get("labels") is not None
    has_labels = trainer_has_labels or network_has_labels
    batch = _take_features(arguments, options, has_labels)
    if has_labels and "alignment" in network.config.ebmt_features and "alignment" not in batch:
        raise EbmtError("the batch has labels but no 'alignment'; make it with FeatureCollator")

    with using_features(network, batch) as current:
        output = forward(*arguments, **options)
    if current.alignment_loss is None:
        return output

    extra_loss = network.config.ebmt_alignment_weight * current.alignment_loss
    if isinstance(output, tuple):
        if not network_has_labels:
            return output
        loss, *rest = output
        return (loss + extra_loss, *rest)
    if trainer_has_labels and output.logits.shape[:2] == label_copy.shape:
        # That trainer ignores the network's loss, so ours must reach it through the logits.
        output["logits"] = carrying(output.logits, extra_loss, label_copy)
    if output.loss is not None:
        output["loss"] = output.loss + extra_loss
    return output


def _generate(network: Any, *arguments: Any, **options: Any) -> Any:
    """The network's `generate`, with the features on for all of its steps."""
    for key in ("labels", LABEL_COPY):  # Seq2SeqTrainer passes the whole batch
        options.pop(key, None)
    batch = _take_features(arguments, options, has_labels=False)
    with using_features(network, batch) as current:
        current.consensus = network.config.ebmt_consensus_weight
        return plain_method(network, "generate")(*arguments, **options)


def _before_step(network: Any, input_ids: Tensor, *arguments: Any, **options: Any) -> Any:
    """Note all the subwords so far before a step of `generate`, which itself gets just the last."""
    if network.ebmt_pass is not None:
        network.ebmt_pass.history = input_ids
    prepare = plain_method(network, "prepare_inputs_for_generation")
    return prepare(input_ids, *arguments, **options)


def _refuse_replica(network: Any, _: Any) -> None:
    """A hook against DataParallel, whose replicas would all run the original's methods."""
    if network.generate.__self__ is not network:
        raise EbmtError("the features do not work under DataParallel; start the job with torchrun")


def add_features(
    network: Any, names: Sequence[str], alignment_weight: float = 0.3, consensus_weight: float = 0.0
) -> Any:
    """Give a Hugging Face network these modules, in place, and return it.

    The `names` are any of collocations, voice, clauses, examples, lexicon, prior and alignment.
    The network then takes the batches of `FeatureCollator`, in `forward` and in `generate`.

    peft may come before this or after it: the modules then train, and are saved with the adapter.
    `alignment_weight` is that of the guided-alignment loss (Chen et al., 2016), which is added to
    the network's own. `consensus_weight` makes `generate` lean further on the drafts of the prior.

    >>> from transformers import GPT2Config, GPT2LMHeadModel
    >>> network = GPT2LMHeadModel(GPT2Config(n_embd=8, n_layer=1, n_head=2))
    >>> network = add_features(network, ["collocations"])
    >>> network(torch.tensor([[5, 6, 7]]), collocations=torch.rand(1, 3, 3)).logits.shape
    torch.Size([1, 3, 50257])
    """
    if not hasattr(network, "generate") or isinstance(names, str):
        raise EbmtError("add_features takes a Hugging Face network that generates, and a list")
    if hasattr(network, FEATURES):
        raise EbmtError("this network has its features already")
    base = network
    if is_peft_model(network):
        base = network.get_base_model()
        require_adapter_layers(base)
    features = FeatureModules(base, names).to(base.device, base.dtype)
    base.add_module(FEATURES, features.train(base.training))
    values = [list(names), alignment_weight, consensus_weight]  # in the order of SETTINGS
    base.config.update(dict(zip(SETTINGS, values, strict=True)))
    base.ebmt_pass = None
    replace_method(base, "forward", _forward, (*FEATURE_KEYS, LABEL_COPY))
    replace_method(base, "generate", _generate)
    replace_method(base, "prepare_inputs_for_generation", _before_step)
    replace_method(base, "save_pretrained", save_network)
    base.register_forward_pre_hook(_refuse_replica)
    if base is not network:
        keep_in_adapters(network, base)
    return network
